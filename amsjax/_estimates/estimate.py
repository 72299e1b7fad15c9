"""The result of a method."""

import dataclasses
import functools
import os
from typing import Any

import jax
import numpy as np

from amsjax import _checks
from amsjax._estimates import diagnostics, storage, summary
from amsjax._estimates.curve import Curve
from amsjax._estimates.expectations import Expectations, expectations
from amsjax._estimates.runs import COMMON_COLUMNS, Columns, Runs


@dataclasses.dataclass(frozen=True)
class Cost:
    """What an estimate took. All zero under `jax.jit`, where nothing is timed.

    Attributes:
        seconds: The wall time of the runs.
        compile_seconds: The wall time of compiling, which `seconds` leaves out.
        lane_steps: The steps that lanes took, busy or not. The lane occupancy is
            `runs.steps.sum() / lane_steps`.
    """

    seconds: float = 0.0
    compile_seconds: float = 0.0
    lane_steps: int = 0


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

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """A confidence interval for the probability. It allows for skew and lies in [0, 1]."""
        low, high = self.log_interval(level)
        return summary.exp(low), summary.exp(high)

    def log_interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The natural logs of the ends of `interval`."""
        low, high = summary.log_interval(self.runs, _checks.fraction("level", level))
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

    @functools.cached_property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to distrust the estimate, each with what to do. Empty if there are none."""
        if self._is_batch:
            return tuple(f"[{i}] {w}" for i, one in enumerate(self._batch()) for w in one.warnings)
        return self._find_warnings()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one `.npz` file that `amsjax.load` reads. A failed write changes nothing."""
        storage.write(path, self._header(), {f"runs/{n}": self.runs[n] for n in self.runs.keys()})

    def __repr__(self) -> str:
        if _checks.is_traced(self.runs):
            return f"Estimate({self.method}, traced)"
        if self._is_batch:
            return "\n".join(f"[{i}] {one}" for i, one in enumerate(self._batch()))
        log_p, log_error = map(float, self._log_estimate)
        low, high = map(summary.scientific, self.log_interval())
        settings = ", ".join(f"{k}={v}" for k, v in self.settings.items() if np.ndim(v) == 0)
        steps = np.asarray(self.runs.steps, np.float64).sum()
        timing = f", {self.cost.seconds:.3g} s" if self.cost.seconds else ""
        lines = [
            f"probability   {summary.scientific(log_p)} ± {summary.scientific(log_error, 2)}",
            f"95% interval  {low} to {high}",
            f"cost          {self.n_runs:,} runs of {self.method}({settings}), {steps:.3g} steps"
            + timing,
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

    def _find_warnings(self) -> tuple[str, ...]:
        return diagnostics.warnings(self.runs, has_error_bar=not np.isnan(self._log_estimate[1]))

    @property
    def _is_batch(self) -> bool:
        return bool(self.runs.log_probability.ndim > 1)

    def _batch(self) -> list["Estimate"]:
        size = len(self.runs.log_probability)
        return [jax.tree.map(lambda c, i=i: np.asarray(c)[i], self) for i in range(size)]

    def _header(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "settings": self.settings,
            "cost": dataclasses.asdict(self.cost),
        }


_CLASSES: dict[str, type[Estimate]] = {}


def make_estimate(columns: Columns, method: str, settings: dict[str, Any], cost: Cost) -> Estimate:
    """An estimate of the class that suits the method."""
    return _CLASSES.get(method, Estimate)(Runs(columns), method, Settings(settings), cost)


def load(path: str | os.PathLike[str]) -> Estimate:
    """Read an estimate that `Estimate.save` wrote."""
    header, arrays = storage.read(path)
    columns = {n.removeprefix("runs/"): a for n, a in arrays.items() if n.startswith("runs/")}
    try:
        shapes = {columns[name].shape for name in COMMON_COLUMNS}
        estimate = make_estimate(
            columns, header["method"], header["settings"], Cost(**header["cost"])
        )
    except (KeyError, TypeError) as error:
        raise storage.damaged(path, f"it has no valid {error}") from None
    if len(shapes) > 1:
        raise storage.damaged(path, "its columns differ in length")
    return estimate
