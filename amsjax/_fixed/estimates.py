"""The views and the warnings that estimates at fixed levels add."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from scipy import special

from amsjax._checks import fraction
from amsjax._estimates import summary
from amsjax._estimates.estimate import Estimate

_FEWEST_ANCESTORS = 10  # below this, a 95% interval is measurably too narrow


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FixedLevelsEstimate(Estimate, methods=("fixed_splitting",)):
    """An estimate that also knows how hard each stage is."""

    @property
    @np.errstate(invalid="ignore")
    def stage_probabilities(self) -> Any:
        """The chance to reach the first level, each next one from the one before, and then B.

        Their product is `probability`. A stage that no path began has NaN.
        """
        xp, log_curve = summary.as_numbers(self.curve.log_probability)
        log_reach = xp.concatenate([log_curve, xp.asarray(self.log_probability)[..., None]], -1)
        return xp.exp(xp.diff(log_reach, prepend=0.0))

    def _find_warnings(self) -> tuple[str, ...]:
        found = super()._find_warnings()
        for stage in np.flatnonzero(self.stage_probabilities == 0):
            places = ["the start", *(f"level {z:g}" for z in self.settings["levels"]), "B"]
            found += (
                f"No path went from {places[stage]} to {places[stage + 1]}. "
                "Put a level between them, or send more paths.",
            )
        return found


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FixedEffortEstimate(FixedLevelsEstimate, methods=("fixed_effort",)):
    """With multinomial resampling, a single run has an error bar."""

    @property
    @np.errstate(divide="ignore")
    def single_run_variance(self) -> Any:
        """Lee and Whiteley's estimate of Var(p̂) / p̂² from each run alone (Cérou §3.3).

        Times p̂², it is unbiased for the variance of one run, and so it may be negative. It is 1
        for a run with one ancestor or none.
        """
        if self.settings["resampling"] != "multinomial":
            raise AttributeError(
                'The variance of a single run is known only for resampling="multinomial".'
            )
        xp, ancestors = summary.as_numbers(self.runs.ancestors)
        n_stages = len(self.settings["levels"]) + 1
        log_chance_apart = n_stages * math.log1p(-1 / self.settings["n_replicas"])
        return -xp.expm1(xp.log1p(-1 / xp.maximum(ancestors, 1)) - log_chance_apart)

    @np.errstate(divide="ignore", invalid="ignore")
    def log_interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """The natural logs of the ends of `interval`. A single run is taken to be log-normal."""
        if not self._stands_alone:
            return super().log_interval(confidence)
        xp, variance = summary.as_numbers(self.single_run_variance[..., 0])
        log_p = self._log_estimate[0]
        log_variance = -xp.log1p(-variance)
        reach = special.ndtri((1 + fraction("confidence", confidence)) / 2) * xp.sqrt(log_variance)
        centre, known = log_p + log_variance / 2, (variance >= 0) & (variance < 1)
        low = xp.where(known, xp.minimum(centre - reach, log_p), -math.inf)
        high = xp.where(known, xp.minimum(centre + reach, 0), 0.0)
        failed = xp.isnan(log_p)
        return tuple(summary.plain(xp.where(failed, math.nan, end)) for end in (low, high))

    @functools.cached_property
    @np.errstate(divide="ignore", invalid="ignore")
    def _log_estimate(self) -> tuple[Any, Any]:
        log_p, log_error = summary.log_estimate(self.runs)
        if self._stands_alone:
            xp, variance = summary.as_numbers(self.single_run_variance[..., 0])
            log_error = log_p + xp.log(variance) / 2
        return log_p, log_error

    def _find_warnings(self) -> tuple[str, ...]:
        found = super()._find_warnings()
        if self.n_runs > 1 or not self.log_probability > -math.inf:
            return found
        if not self._stands_alone:
            return (*found, 'With resampling="multinomial", one run does give an error bar.')
        if (ancestors := float(self.runs.ancestors[0])) < _FEWEST_ANCESTORS:
            found += (
                f"The paths in B descend in effect from {ancestors:.3g} of the first paths, too "
                "few to trust the error bar of a single run. Use more replicas or more runs.",
            )
        return found

    @property
    def _stands_alone(self) -> bool:
        return self.n_runs == 1 and self.settings["resampling"] == "multinomial"
