"""The views and the warnings that estimates at fixed levels add."""

import dataclasses
import math
from typing import Any

import numpy as np

from amsjax._estimates import summary
from amsjax._estimates.estimate import Estimate
from amsjax._estimates.single_run import GenealogicalEstimate, variance_from_genealogy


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
class FixedEffortEstimate(GenealogicalEstimate, FixedLevelsEstimate, methods=("fixed_effort",)):
    """With multinomial resampling, a single run has an error bar."""

    @property
    def single_run_variance(self) -> Any:
        """Lee and Whiteley's estimate of Var(p̂) / p̂² from each run alone (Cérou §3.3).

        Times p̂², it is unbiased for the variance of one run, and so it may be negative. It is 1
        for a run with one ancestor or none.
        """
        if self.settings["resampling"] != "multinomial":
            raise AttributeError(
                'The variance of a single run is known only for resampling="multinomial".'
            )
        n_stages = len(self.settings["levels"]) + 1
        log_chance_apart = n_stages * math.log1p(-1 / self.settings["n_replicas"])
        return variance_from_genealogy(self.runs.ancestors, log_chance_apart)

    def _find_warnings(self) -> tuple[str, ...]:
        found = super()._find_warnings()
        if self.n_runs == 1 and self.log_probability > -math.inf and not self._stands_alone:
            return (*found, 'With resampling="multinomial", one run does give an error bar.')
        return found

    @property
    def _own_variance(self) -> Any:
        return self.single_run_variance[..., 0]

    @property
    def _stands_alone(self) -> bool:
        return self.n_runs == 1 and self.settings["resampling"] == "multinomial"
