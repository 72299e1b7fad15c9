"""The keyword arguments that every method accepts, which say how to run and not what."""

import dataclasses
from typing import Any, TypedDict

from amsjax._checks import whole_number
from amsjax._driver.tuning import Tuning


class RunOptions(TypedDict, total=False):
    """Keyword arguments of every method.

    Attributes:
        threads: How many CPU threads to use. By default, one for each core available.
        lanes: How many paths or particles each thread or device steps at once. By default it is
            chosen from the cost of a step and the size of a run.
        progress: Whether to show a progress bar on stderr. By default, on a terminal or in a
            notebook.
    """

    threads: int | None
    lanes: int | None
    progress: bool | None


@dataclasses.dataclass(frozen=True)
class Options:
    """`RunOptions`, checked."""

    threads: int | None = None
    lanes: int | None = None
    progress: bool | None = None

    @classmethod
    def of(cls, method: str, given: RunOptions) -> "Options":
        if unknown := sorted(given.keys() - RunOptions.__annotations__.keys()):
            raise TypeError(f"{method}() got an unexpected keyword argument {unknown[0]!r}.")
        return cls(**given)

    def __post_init__(self) -> None:
        for name, most in (("threads", 2**12), ("lanes", 2**24)):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole_number(name, value, high=most))

    def for_a_side_job(self) -> "Options":
        """The options for runs that a method makes beside those of its estimate."""
        return Options(threads=self.threads, lanes=self.lanes, progress=self.progress)

    def as_keywords(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def adjust(self, tuning: Tuning, traced_runs: int | None = None) -> Tuning:
        """Apply the user's lanes. Under `jax.jit`, drop lanes that no run would fill."""
        lanes = self.lanes or min(tuning.lanes, traced_runs or tuning.lanes)
        return dataclasses.replace(tuning, lanes=lanes)
