"""The probability of passing each of several levels, from one set of runs."""

import dataclasses
from typing import Any

from amsjax._checks import fraction
from amsjax._estimates import summary


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """level ↦ P(the maximum level, or the score, exceeds it). Each array follows `levels`.

    The points come from the same runs, so their errors are correlated.
    """

    levels: Any
    _log_runs: Any  # [run, level]

    @property
    def log_probability(self) -> Any:
        return summary.log_mean_and_error(self._by_level)[0]

    @property
    def probability(self) -> Any:
        return summary.exp(self.log_probability)

    @property
    def std_error(self) -> Any:
        return summary.exp(summary.log_mean_and_error(self._by_level)[1])

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """A confidence interval at each point."""
        low, high = summary.log_interval_of_mean(self._by_level, fraction("confidence", confidence))
        return summary.exp(low), summary.exp(high)

    def __repr__(self) -> str:
        return f"Curve({len(self.levels)} levels from {self.levels[0]:g} to {self.levels[-1]:g})"

    @property
    def _by_level(self) -> Any:
        return self._log_runs.swapaxes(-1, -2)
