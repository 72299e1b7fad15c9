"""The results of the methods for an `Exceedance`: its design point, stages and weights."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from amsjax import _checks
from amsjax._estimates import summary
from amsjax._estimates.estimate import Estimate
from amsjax._particles.estimate import SampledEstimate, StaticEstimate, lost_tails
from amsjax._problems.exceedance import Exceedance
from amsjax._static.design import DesignPoint, design_point
from amsjax._static.subsets import STAGE_SAMPLES
from amsjax._xla.settings import permissive

_FEWEST_EFFECTIVE_FAILURES = 100
_LARGEST_SHARE_OF_VARIANCE = 0.3  # that one draw may carry


class Stage(NamedTuple):
    """One level of one run of `subset_simulation`.

    Attributes:
        threshold: The score that its survivors exceed.
        probability: The run's estimate of the probability of that.
        conditional_probability: The same, given the stage before.
        samples: Some of the survivors, like `failure_samples`.
    """

    threshold: float
    probability: float
    conditional_probability: float
    samples: Any


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Located(SampledEstimate, methods=()):
    def design_point(self, problem: Exceedance) -> DesignPoint:
        """The most likely inputs in the event, and how much each input drives the failure.

        It is found by optimisation from the failure samples, which evaluates the score again.

        Args:
            problem: The one that was estimated, which a result does not hold.
        """
        with permissive():
            return design_point(self, problem)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SplitEstimate(_Located, StaticEstimate, methods=("last_particle", "subset_simulation")):
    """An `Estimate` of an `Exceedance` by splitting."""

    def stages(self, run: int = 0) -> list[Stage]:
        """The levels that one run of `subset_simulation(..., stages=True)` passed."""
        if "stage_threshold" not in self.runs:
            raise ValueError("This estimate kept no stages. Pass stages=True to subset_simulation.")
        if _checks.is_traced(self.runs) or self._is_batch:
            raise TypeError("Under jax.jit or jax.vmap, read runs.stage_threshold instead.")
        run = _checks.whole_number("run", run, low=0, high=self.n_runs - 1)
        thresholds = np.asarray(self.runs.stage_threshold[run])
        logs = np.append(0.0, self.runs.stage_log_probability[run])
        leaves = {
            name.partition("/")[2]: np.asarray(self.runs[name][run])
            for name in self.runs.keys()
            if name.startswith(STAGE_SAMPLES)
        }

        def stage(i: int) -> Stage:
            samples = {name: leaf[i] for name, leaf in leaves.items()}
            probabilities = math.exp(logs[i + 1]), math.exp(logs[i + 1] - logs[i])
            return Stage(float(thresholds[i]), *probabilities, samples.get("", samples))

        return [stage(i) for i in range(min(int(self.runs.iterations[run]), len(thresholds)))]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class WeightedEstimate(_Located, methods=("importance_sampling",)):
    """An `Estimate` of an `Exceedance` by importance sampling."""

    def _find_warnings(self) -> tuple[str, ...]:
        own = doubts_on_the_weights(self)
        if np.isneginf(self.log_probability):
            return own
        # What the general warnings say of the spread, with remedies for splitting, is said above.
        return own + tuple(w for w in super()._find_warnings() if "replicas" not in w)


def doubts_on_the_weights(estimate: Estimate) -> tuple[str, ...]:
    runs, log_p = estimate.runs, estimate.log_probability
    if np.isneginf(log_p):
        return (
            "No draw reached the event, so the estimate is 0. The event may be impossible, "
            "or lie beyond a plateau of the score: give the plateau a slope.",
        )
    means, log_scale = summary.scaled(runs.log_probability)
    reached, size = means > 0, estimate.settings["n_draws"]
    total = size * means.sum()
    squares = np.sum((size * means[reached]) ** 2 / runs.effective_failures[reached])
    share = math.exp(2 * (np.max(runs.log_largest_weight) - log_scale)) / squares
    if (effective := total**2 / squares) < _FEWEST_EFFECTIVE_FAILURES:
        fault = f"The estimate rests on about {effective:.0f} of the failures drawn"
    elif share > _LARGEST_SHARE_OF_VARIANCE:
        fault = f"The weights have a heavy tail: one draw carries {share:.0%} of their variance"
    else:
        return lost_tails(estimate, log_p)
    return (
        f"{fault}, so it may well be too low and its interval too narrow. Use many more runs, "
        "or subset_simulation.",
        *lost_tails(estimate, log_p),
    )
