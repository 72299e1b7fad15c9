"""The result of `transition_time`."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import scipy

from amsjax._checks import fraction
from amsjax._estimates import summary
from amsjax._estimates.diagnostics import HEAVY_TAIL, tail_shape
from amsjax._estimates.estimate import Estimate

_FEWEST_TRAJECTORIES = 20


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TransitionTime(Estimate, methods=("transition_time",)):
    """The mean time from A to B. As an `Estimate`, it is the probability that an exit reaches B.

    The exits come from independent trajectories, and each run starts from those of one. The errors
    come from the spread between trajectories, and so cover the exits and the splitting alike.
    """

    @property
    def mean_time(self) -> float:
        return summary.exp(-self._log_rate)

    @property
    def mean_time_std_error(self) -> float:
        return self.mean_time * self._relative_error

    def mean_time_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """A confidence interval for `mean_time`. The inverses of its ends bound `rate`."""
        n_groups = len(np.unique(self.runs.trajectory))
        quantile = scipy.special.stdtrit(n_groups - 1, (1 + fraction("confidence", confidence)) / 2)
        factor = math.exp(quantile * self._relative_error)
        return self.mean_time / factor, self.mean_time * factor

    @property
    def rate(self) -> float:
        """1 / `mean_time`."""
        return summary.exp(self._log_rate)

    @property
    def rate_std_error(self) -> float:
        return self.rate * self._relative_error

    @property
    def cycle_time(self) -> float:
        """The mean time from one exit from A to the next."""
        return float(np.mean(self.runs.cycle_time))

    def log_interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        low, high = super().log_interval(confidence)
        # The runs' own interval, stretched by what the exits add to the error.
        log_p, log_error = self._log_estimate
        stretch = np.exp(np.fmax(log_error - summary.log_estimate(self.runs)[1], 0))
        if not np.isfinite(log_p):
            return low, high
        return float(log_p + stretch * (low - log_p)), min(
            float(log_p + stretch * (high - log_p)), 0.0
        )

    def __repr__(self) -> str:
        low, high = self.mean_time_interval()
        origin = "look in" if self.settings.get("refreshed") else "exit from"
        return (
            f"mean time     {self.mean_time:.5g} ± {self.mean_time_std_error:.2g}"
            f" (95% interval {low:.4g} to {high:.4g})\n"
            f"rate          {self.rate:.5g} ± {self.rate_std_error:.2g}\n"
            f"from one {origin} A, which comes every {self.cycle_time:.4g}:\n{super().__repr__()}"
        )

    def _find_warnings(self) -> tuple[str, ...]:
        """More runs from the same exits cannot show what those exits lack."""
        found, sums = super()._find_warnings(), np.bincount(self.runs.trajectory, self._shares)
        if (effective := sums.sum() ** 2 / (sums @ sums)) < min(
            _FEWEST_TRAJECTORIES, len(sums) / 4
        ):
            more = "" if "refreshed" in self.settings else " or, if friction is low, pass refresh"
            found += (
                f"The rate rests on about {effective:.0f} of the {len(sums)} trajectories that "
                f"gave the starts, so it may be far off. Raise n_exits{more}.",
            )
        if "refreshed" in self.settings and (shape := self._tail_of_the_weights) > HEAVY_TAIL:
            found += (
                f"The paths' weights have a heavy tail (shape {shape:.2f}), so the mean time is "
                "more likely too long than too short, and its interval too narrow. Use more paths "
                "and exits, or more features.",
            )
        return found

    @property
    def _tail_of_the_weights(self) -> float:
        """From each run's heaviest path. The runs' sums would hide that tail."""
        logs = np.sort(self.runs.log_heaviest[self.runs.arrivals > 0])
        return tail_shape(logs, min(len(logs) // 3, round(4 * math.sqrt(len(logs)))))

    @functools.cached_property
    def _log_estimate(self) -> tuple[Any, Any]:
        log_p = summary.log_estimate(self.runs)[0]
        with np.errstate(divide="ignore"):
            return log_p, log_p + np.log(self._error_of_mean(self._shares - 1))

    @property
    def _log_rate(self) -> float:
        with np.errstate(divide="ignore"):
            return float(self.log_probability - np.log(self.cycle_time))

    @property
    def _shares(self) -> np.ndarray:
        """Each run's estimate over the mean."""
        values = summary.scaled(self.runs.log_probability)[0]
        return values / values.mean() if values.any() else np.ones_like(values)

    @property
    def _relative_error(self) -> float:
        if not np.isfinite(self._log_rate):
            return math.nan
        return self._error_of_mean(self._shares - self.runs.cycle_time / self.cycle_time)

    def _error_of_mean(self, residuals: np.ndarray) -> float:
        sums = np.bincount(self.runs.trajectory, residuals) / self.n_runs
        return math.sqrt(len(sums) / (len(sums) - 1) * (sums @ sums)) if len(sums) > 1 else math.nan
