"""The keyword arguments that every method accepts, which say how to run and not what."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any, TypedDict

import jax

from amsjax._checks import positive_number, whole_number
from amsjax._driver.tuning import Tuning, power_of_two_below
from amsjax._estimates.storage import check_writable


class RunOptions(TypedDict, total=False):
    """Keyword arguments of every method.

    Attributes:
        checkpoint: A file to save progress in. The same call resumes from it, and a call with more
            runs extends it.
        rtol: Stop once the standard error is at most this fraction of the estimate.
        max_seconds: Stop after this long, compiling apart. With this or `rtol`, `n_runs` is an
            upper limit, and by default there is none.
        threads: How many CPU threads to use. By default, one for each core available.
        devices: The local JAX devices to use, for this process alone. By default, every device of
            every process that `jax.distributed` has joined.
        lanes: How many paths or particles each thread or device steps at once. By default it is
            chosen from the cost of a step and the size of a run.
        progress: Whether to show a progress bar on stderr. By default, on a terminal or in a
            notebook.
    """

    checkpoint: str | os.PathLike[str] | None
    rtol: float | None
    max_seconds: float | None
    threads: int | None
    devices: Sequence[Any] | None
    lanes: int | None
    progress: bool | None


@dataclasses.dataclass(frozen=True)
class Options:
    """`RunOptions`, checked."""

    checkpoint: str | os.PathLike[str] | None = None
    rtol: float | None = None
    max_seconds: float | None = None
    threads: int | None = None
    devices: Sequence[Any] | None = None
    lanes: int | None = None
    progress: bool | None = None

    @classmethod
    def of(cls, method: str, given: RunOptions, is_campaign: bool = True) -> "Options":
        if unknown := sorted(given.keys() - RunOptions.__annotations__.keys()):
            raise TypeError(f"{method}() got an unexpected keyword argument {unknown[0]!r}.")
        options = cls(**given)
        if not is_campaign and options != options.for_a_side_job():
            raise ValueError(f"{method} takes no checkpoint, rtol or max_seconds.")
        return options

    def __post_init__(self) -> None:
        for name, most in (("threads", 2**12), ("lanes", 2**24)):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole_number(name, value, high=most))
        for name in ("rtol", "max_seconds"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, positive_number(name, value))
        if self.checkpoint is not None:
            check_writable("checkpoint", self.checkpoint)
        if self.devices is not None and not (
            isinstance(self.devices, Sequence)
            and self.devices
            and all(device in jax.local_devices() for device in self.devices)
        ):
            raise ValueError("devices must be a list of one or more of jax.local_devices().")

    @property
    def stops_early(self) -> bool:
        return self.rtol is not None or self.max_seconds is not None

    def run_count(self, n_runs: int | None, default: int) -> int | None:
        """`n_runs`, checked. None stands for no limit, where a rule says when to stop."""
        if n_runs is None:
            return None if self.stops_early else default
        return whole_number("n_runs", n_runs)

    def traced_run_count(self, n_runs: int | None) -> int:
        """Likewise for one pure loop, which can neither save nor stop early."""
        if self.checkpoint is not None or self.stops_early or n_runs is None:
            raise ValueError(
                "checkpoint, rtol and max_seconds need the host: call outside jax.jit, or for a "
                "derivative use amsjax.sensitivity."
            )
        return n_runs

    def for_a_side_job(self) -> "Options":
        """The options for runs that a method makes beside those of its estimate."""
        return dataclasses.replace(self, checkpoint=None, rtol=None, max_seconds=None)

    def for_a_stage(self, name: str) -> "Options":
        """Likewise, for a stage long enough to deserve a checkpoint beside the estimate's."""
        path = self.checkpoint and f"{os.fspath(self.checkpoint)}.{name}"
        return dataclasses.replace(self.for_a_side_job(), checkpoint=path)

    def adjust(self, tuning: Tuning, traced_runs: int | None = None) -> Tuning:
        """Apply the user's lanes. Under `jax.jit`, drop lanes that no run would fill."""
        # A power of two, as JAX 0.10's LLVM has been seen to abort on ragged shapes.
        needed = power_of_two_below(2 * traced_runs - 1) if traced_runs else tuning.lanes
        lanes = self.lanes or min(tuning.lanes, needed)
        return dataclasses.replace(tuning, lanes=lanes)
