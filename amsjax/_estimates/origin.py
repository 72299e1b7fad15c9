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
        programs: Like `code`, with the arrays that each function holds and its custom derivatives.
        placement: Like `numbers`, with their order, their types and which function holds which.
            Files of format 1 lack these two, and are compared by the others alone.
    """

    keys: tuple[str, ...] = ()
    code: str = ""
    numbers: str = ""
    jax_version: str = ""
    calls_host: bool = False
    caveats: tuple[str, ...] = ()
    programs: str = ""
    placement: str = ""

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Origin":
        return dataclasses.replace(
            cls(**fields), keys=tuple(fields["keys"]), caveats=tuple(fields["caveats"])
        )

    def doubted(self, *caveats: str) -> "Origin":
        return dataclasses.replace(self, caveats=tuple(dict.fromkeys(self.caveats + caveats)))

    def same_problem(self, other: "Origin") -> bool:
        if self.numbers != other.numbers or _conflict(self.placement, other.placement):
            return False
        if self.jax_version != other.jax_version:
            return True
        return self.code == other.code and not _conflict(self.programs, other.programs)

    def joined_by(self, other: "Origin") -> "Origin":
        """The origin of both sets of runs, which are of the same problem as far as one can tell."""
        caveats = [*self.caveats, *other.caveats]
        if self.code != other.code or _conflict(self.programs, other.programs):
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
        comparable = self.jax_version == other.jax_version
        return dataclasses.replace(
            self,
            keys=tuple(keys),
            caveats=tuple(dict.fromkeys(caveats)),
            programs=self.programs or (other.programs if comparable else ""),
            placement=self.placement or other.placement,
        )


def _conflict(one: str, other: str) -> bool:
    """Whether two digests are both known, and differ."""
    return bool(one and other) and one != other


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
