"""The result of a method."""

import dataclasses
import functools
import math
import os
from typing import Any, Self

import jax
import numpy as np

from amsjax import _checks
from amsjax._errors import AmsError
from amsjax._estimates import storage, summary
from amsjax._estimates.curve import Curve
from amsjax._estimates.diagnostics import Diagnostics, diagnose, warnings
from amsjax._estimates.expectations import Expectations, expectations
from amsjax._estimates.origin import Origin
from amsjax._estimates.runs import COMMON_COLUMNS, Columns, Runs
from amsjax._estimates.storage import Contents, FilePath


@dataclasses.dataclass(frozen=True)
class Cost:
    """What an estimate took, with its exits and its training. All zero under `jax.jit`.

    Attributes:
        seconds: The wall time of all stages.
        compile_seconds: The wall time of compiling the runs, which `seconds` leaves out.
        lane_steps: The steps that lanes took, busy or not. With one stage, the lane occupancy is
            `runs.steps.sum() / lane_steps`.
    """

    seconds: float = 0.0
    compile_seconds: float = 0.0
    lane_steps: int = 0


def total_cost(*costs: Cost) -> Cost:
    return Cost(*map(sum, zip(*map(dataclasses.astuple, (Cost(), *costs)), strict=True)))


class Settings(dict[str, Any]):
    """A dict of JSON values that can be hashed, and so be the static part of a pytree."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A probability estimated from independent runs. Print it for a summary.

    Its numbers are computed on the host in double precision. Under `jax.jit` they are traced
    arrays, and after `jax.vmap` they have the mapped axes.

    Attributes:
        runs: The results of each run.
        method: The name of the function that made it.
        settings: That function's settings.
        cost: The time that it took.
    """

    runs: Runs
    method: str = dataclasses.field(metadata={"static": True})
    settings: Settings = dataclasses.field(metadata={"static": True})
    cost: Cost = dataclasses.field(default=Cost(), metadata={"static": True})
    _origin: Origin = dataclasses.field(default=Origin(), metadata={"static": True})
    _notes: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})  # warnings

    def __init_subclass__(cls, methods: tuple[str, ...]) -> None:
        """A subclass adds views of the columns that its `methods` report, and no fields."""
        jax.tree_util.register_dataclass(cls)
        _CLASSES.update(dict.fromkeys(methods, cls))

    @property
    def n_runs(self) -> int:
        return len(self.runs)

    @property
    def log_probability(self) -> Any:
        """The natural log of `probability`, right even where that underflows."""
        return summary.plain(self._log_estimate[0])

    @property
    def probability(self) -> Any:
        """The mean of the runs' estimates."""
        return summary.exp(self._log_estimate[0])

    @property
    def std_error(self) -> Any:
        """The standard error of `probability`."""
        return summary.exp(self._log_estimate[1])

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """A confidence interval for the probability. It allows for skew and lies in [0, 1]."""
        low, high = self.log_interval(confidence)
        return summary.exp(low), summary.exp(high)

    def log_interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """The natural logs of the ends of `interval`."""
        low, high = summary.log_interval(self.runs, _checks.fraction("confidence", confidence))
        return summary.plain(low), summary.plain(high)

    @property
    def curve(self) -> Curve:
        """The probability of passing each of the `levels` that the method was given."""
        if "log_curve" not in self.runs:
            raise AttributeError("This estimate has no curve. Pass levels= to the method.")
        return Curve(np.array(self.settings["levels"]), self.runs.log_curve)

    @property
    def observables(self) -> dict[str, Expectations]:
        """The means of each of the `observables` that the method was given."""
        return expectations(self.runs)

    @property
    def diagnostics(self) -> Diagnostics:
        """Figures on the spread of the runs, from which `warnings` follow."""
        if self._is_batch:
            raise ValueError("Diagnostics are of one estimate. Pick one with jax.tree.map.")
        return diagnose(self.runs, self.settings)

    @functools.cached_property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to distrust the estimate, each with what to do. Empty if there are none."""
        if self._is_batch:
            return tuple(f"[{i}] {w}" for i, one in enumerate(self._batch()) for w in one.warnings)
        return self._find_warnings() + self._origin.caveats + self._notes

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one `.npz` file that `amsjax.load` reads. A failed write changes nothing."""
        storage.write(path, *to_contents(self))

    def __repr__(self) -> str:
        if _checks.is_traced(self.runs):
            return f"Estimate({self.method}, traced)"
        if self._is_batch:
            return "\n".join(f"[{i}] {one}" for i, one in enumerate(self._batch()))
        log_p, log_error = map(float, self._log_estimate)
        low, high = map(summary.scientific, self.log_interval())
        settings = ", ".join(
            f"{k}={v}" for k, v in self.settings.items() if not isinstance(v, list | dict)
        )
        steps = np.asarray(self.runs.steps, np.float64).sum()
        work = f"{self.n_runs:,} run{'s' * (self.n_runs != 1)} of {self.method}({settings})"
        if "samples" in self.runs:
            work = f"{np.asarray(self.runs.samples, np.int64).sum():,} samples by {self.method}"
        timing = f", {self.cost.seconds:.3g} s" if self.cost.seconds else ""
        lines = [
            f"probability   {summary.scientific(log_p)} ± {summary.scientific(log_error, 2)}",
            f"95% interval  {low} to {high}",
            f"cost          {work}, {steps:.3g} steps{timing}",
            *(
                f"{name:13} {means.given_b} given B"
                for name, means in self.observables.items()
                if np.ndim(means.given_b.value) == 0
            ),
            *(f"warning       {warning}" for warning in self.warnings),
        ]
        return "\n".join(lines)

    @functools.cached_property
    def _log_estimate(self) -> tuple[Any, Any]:
        return summary.log_estimate(self.runs)

    @property
    def _relative_error(self) -> float:
        """What `rtol` bounds."""
        log_p, log_error = map(float, self._log_estimate)
        return math.exp(log_error - log_p)

    def _doubted(self, *caveats: str) -> Self:
        """The estimate with more warnings, which are saved and merged with it."""
        return dataclasses.replace(self, _origin=self._origin.doubted(*caveats))

    def _after(self, *stages: Cost) -> Self:
        """The estimate with the cost of the stages that came before its runs."""
        return dataclasses.replace(self, cost=total_cost(self.cost, *stages))

    def _find_warnings(self) -> tuple[str, ...]:
        return tuple(warnings(self.runs, self.settings, not np.isnan(self._log_estimate[1])))

    @property
    def _is_batch(self) -> bool:
        return bool(self.runs.log_probability.ndim > 1)

    def _batch(self) -> list["Estimate"]:
        size = len(self.runs.log_probability)
        return [jax.tree.map(lambda c, i=i: np.asarray(c)[i], self) for i in range(size)]


_CLASSES: dict[str, type[Estimate]] = {}


def make_estimate(
    columns: Columns,
    method: str,
    settings: dict[str, Any],
    cost: Cost,
    origin: Origin | None = None,
    notes: tuple[str, ...] = (),
) -> Estimate:
    """An estimate of the class that suits the method."""
    cls = _CLASSES.get(method, Estimate)
    return cls(Runs(columns), method, Settings(settings), cost, origin or Origin(), notes)


def to_contents(estimate: Estimate) -> Contents:
    header = {
        "method": estimate.method,
        "settings": estimate.settings,
        "cost": dataclasses.asdict(estimate.cost),
        "origin": dataclasses.asdict(estimate._origin),
        "notes": estimate._notes,
    }
    return header, {f"runs/{name}": estimate.runs[name] for name in estimate.runs.keys()}


def from_contents(path: FilePath, contents: Contents) -> Estimate:
    """The inverse of `to_contents`. In a checkpoint, the rows of unfinished runs are zeros."""
    header, arrays = contents
    if (kind := header.get("kind")) in ("coordinate", "guide"):
        raise AmsError(f"{path} holds a {kind}, not results. Use amsjax.load_{kind}.")
    columns = {n.removeprefix("runs/"): a for n, a in arrays.items() if n.startswith("runs/")}
    just_begun = "done" in arrays and not arrays["done"].any()
    try:
        lengths = {len(columns[name]) for name in ([] if just_begun else COMMON_COLUMNS)}
        cost, origin = Cost(**header["cost"]), Origin.from_json(header["origin"])
        estimate = make_estimate(
            columns, header["method"], header["settings"], cost, origin, tuple(header["notes"])
        )
    except (KeyError, TypeError) as error:
        raise storage.damaged(path, f"it has no valid {error}") from None
    if len(lengths) > 1:
        raise storage.damaged(path, "its columns differ in length")
    return estimate


def load(path: str | os.PathLike[str]) -> Estimate:
    """Read a saved estimate, or from a checkpoint the runs before the first unfinished one."""
    return finished_runs(path, storage.read(path))


def finished_runs(path: FilePath, contents: Contents) -> Estimate:
    estimate, done = from_contents(path, contents), contents[1].get("done")
    if done is None:
        return estimate
    if not (n_runs := int(np.append(done, False).argmin())):
        raise AmsError(f"The first run in the checkpoint {path} has not ended. Resume the job.")
    return jax.tree.map(lambda column: column[:n_runs], estimate)
