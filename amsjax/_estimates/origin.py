"""Where an estimate came from: what decides whether two sets of runs belong together."""

import dataclasses
from typing import Any


@dataclasses.dataclass(frozen=True)
class Origin:
    """Digests of the problem, and the keys of the runs. Empty under `jax.jit`.

    Attributes:
        code: Of what the problem's functions compute, as this version of JAX traces them.
        numbers: Of the parameters and the constants alone, which no version of JAX changes.
    """

    keys: tuple[str, ...] = ()
    code: str = ""
    numbers: str = ""
    jax_version: str = ""

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Origin":
        return dataclasses.replace(cls(**fields), keys=tuple(fields["keys"]))

    def same_problem(self, other: "Origin") -> bool:
        comparable = self.jax_version == other.jax_version
        return self.numbers == other.numbers and (self.code == other.code or not comparable)

    def doubts(self, other: "Origin") -> tuple[str, ...]:
        """What `same_problem` could not check."""
        if self.code == other.code:
            return ()
        return (
            f"These runs were made with JAX {other.jax_version} and {self.jax_version}. The "
            "problem's numbers are the same, but its functions could not be compared: make sure "
            "that they did not change.",
        )


def difference(first: Any, second: Any) -> str | None:
    """How two jobs differ, key apart. Each has a `method`, `settings` and an `_origin`."""
    if first.method != second.method:
        return f"another method ({first.method}, not {second.method})"
    for name in first.settings | second.settings:
        if (one := first.settings.get(name)) != (other := second.settings.get(name)):
            return f"another setting ({name}={one}, not {other})"
    if not first._origin.same_problem(second._origin):
        return "another problem (its functions, parameters or precision differ)"
    return None
