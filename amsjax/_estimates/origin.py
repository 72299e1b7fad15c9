"""Where an estimate came from: what decides whether two sets of runs belong together."""

import dataclasses
from typing import Any


@dataclasses.dataclass(frozen=True)
class Origin:
    """Digests of the problem, and the keys of the runs. Empty under `jax.jit`.

    Attributes:
        code: Of what the problem's functions compute, as this version of JAX traces them.
        numbers: Of the parameters and the constants alone, which no version of JAX changes.
        calls_host: Whether the problem calls outside code, which no digest can see into.
        caveats: Doubts on the problem itself, and what could not be checked when these runs were
            put together.
    """

    keys: tuple[str, ...] = ()
    code: str = ""
    numbers: str = ""
    jax_version: str = ""
    calls_host: bool = False
    caveats: tuple[str, ...] = ()

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Origin":
        return dataclasses.replace(
            cls(**fields), keys=tuple(fields["keys"]), caveats=tuple(fields["caveats"])
        )

    def doubted(self, *caveats: str) -> "Origin":
        return dataclasses.replace(self, caveats=tuple(dict.fromkeys(self.caveats + caveats)))

    def same_problem(self, other: "Origin") -> bool:
        comparable = self.jax_version == other.jax_version
        return self.numbers == other.numbers and (self.code == other.code or not comparable)

    def joined_by(self, other: "Origin") -> "Origin":
        """The origin of both sets of runs, which are of the same problem as far as one can tell."""
        caveats = [*self.caveats, *other.caveats]
        if self.code != other.code:
            caveats.append(
                f"These runs were made with JAX {other.jax_version} and {self.jax_version}. The "
                "problem's numbers are the same, but its functions could not be compared: make "
                "sure that they did not change."
            )
        if self.calls_host:
            caveats.append(
                "These runs come from several calls, and outside code could not be compared "
                "between them: make sure that it and its parameters did not change."
            )
        keys = dict.fromkeys(self.keys + other.keys)
        return dataclasses.replace(self, keys=tuple(keys), caveats=tuple(dict.fromkeys(caveats)))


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
