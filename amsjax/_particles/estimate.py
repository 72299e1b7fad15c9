"""The results of the static methods: failure samples, the interval of one run, and warnings."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
import scipy

from amsjax import _checks
from amsjax._estimates import summary
from amsjax._estimates.estimate import Estimate

SAMPLE_COLUMN = "failure_samples"

_MOST_SLUGGISH = 0.1  # of a run's stages
_LOST_TAIL_MARGIN = 100
_MOST_EXCESS_VARIANCE = 1.0  # of log p̂, beyond four times that of independent draws


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SampledEstimate(Estimate, methods=()):
    """An `Estimate` that also has `failure_samples`."""

    @property
    def failure_samples(self) -> Any:
        """Inputs in the event, in the user's variables: a few rows from each run that reached it.

        If the inputs are a pytree, this is a dict from each leaf's path, such as "load", to its
        rows. Rows of one run are correlated.
        """
        if _checks.is_traced(self.runs) or self._is_batch:
            raise TypeError(f"Under jax.jit or jax.vmap, read runs[{SAMPLE_COLUMN!r}] instead.")
        reached = np.isfinite(self.runs.log_probability)
        samples = {}
        for name in self.runs.keys():
            if name.startswith(SAMPLE_COLUMN):
                column = np.asarray(self.runs[name])[reached]
                rows = column.shape[0] * column.shape[1]
                samples[name.partition("/")[2]] = column.reshape(rows, *column.shape[2:])
        if not samples:
            raise AttributeError("This estimate kept no failure samples. Raise n_failure_samples.")
        return samples.get("", samples)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StaticEstimate(SampledEstimate, methods=()):
    """An `Estimate` made by particles, with the warnings on how they moved."""

    def log_interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """From the spread of the runs, or for one run from the Poisson law of its iterations."""
        if not self._is_one_poisson_run:
            return super().log_interval(confidence)
        tail, n = (1 - _checks.fraction("confidence", confidence)) / 2, self.settings["n_particles"]
        events = np.asarray(self.runs.iterations, np.float64)[..., 0]
        most = scipy.special.gammaincinv(events + 1, 1 - tail)
        fewest = np.where(events > 0, scipy.special.gammaincinv(events, tail), 0.0)
        log_p = np.asarray(self.runs.log_probability)[..., 0]
        low = np.where(np.isfinite(log_p), -most / n, log_p)  # a run that gave up bounds p above
        return summary.plain(low), summary.plain(np.where(np.isnan(log_p), log_p, -fewest / n))

    @property
    def _is_one_poisson_run(self) -> bool:
        return self.n_runs == 1 and self.settings.get("estimator") == "poisson"

    @functools.cached_property
    def _log_estimate(self) -> tuple[Any, Any]:
        log_p, log_error = summary.log_estimate(self.runs)
        if not self._is_one_poisson_run:
            return log_p, log_error
        xp, log_p = summary.as_numbers(log_p)
        with np.errstate(divide="ignore", invalid="ignore"):  # Walter's eq. 6
            return log_p, log_p + xp.log(xp.expm1(-log_p / self.settings["n_particles"])) / 2

    def _find_warnings(self) -> tuple[str, ...]:
        general = super()._find_warnings()
        if np.any(self.runs.status):
            return general
        own = (*self._early_ends(), *poor_mixing(self), *lost_tails(self, self.log_probability))
        if np.isneginf(self.log_probability):
            return own  # they say why no run reached the event
        if self._is_one_poisson_run:
            own += one_run(self)
        return own + self._excess_spread() + general

    def _early_ends(self) -> tuple[str, ...]:
        """Why some runs count as 0."""
        patience, floor = self.settings["limits"]
        causes = {
            "stalled": (
                f"found no higher score in patience = {patience:,} evaluations, and count as 0. "
                "The event may be impossible, or lie beyond a plateau of the score: give the "
                "plateau a slope, or raise patience."
            ),
            "below_floor": (
                f"fell below min_log_probability = {floor:g} before they reached the event, and "
                "count as 0. Check that the threshold can be reached, or lower min_log_probability."
            ),
        }
        if np.isneginf(self.log_probability):  # while some survive, the mean is right
            causes["extinct"] = "ended with all particles at one score. Use estimator='poisson'."
        counts = {name: np.count_nonzero(self.runs[name]) for name in causes}
        return tuple(f"{n:,} of {self.n_runs:,} runs {causes[c]}" for c, n in counts.items() if n)

    def _excess_spread(self) -> tuple[str, ...]:
        logs = np.asarray(self.runs.log_probability)
        logs = logs[np.isfinite(logs)]
        if len(logs) < 2 or "exact" in self.settings:
            return ()
        ideal = -logs.mean() / self.settings["n_particles"]
        if logs.var(ddof=1) < 4 * ideal + _MOST_EXCESS_VARIANCE:
            return ()
        return (
            f"The runs differ by a factor of about {math.exp(min(logs.std(ddof=1), 700)):.2g}, far "
            "more than well-mixed particles would, so the estimate may be much too low. Raise "
            "n_moves and n_particles.",
        )


def sample_column(path: Any, prefix: str = SAMPLE_COLUMN) -> str:
    """The column that holds the failure samples of one leaf of the inputs."""
    name = jax.tree_util.keystr(path, simple=True, separator="/")
    return f"{prefix}/{name}".rstrip("/")


def poor_mixing(estimate: Estimate) -> tuple[str, ...]:
    if (share := np.mean(estimate.runs.sluggish)) <= _MOST_SLUGGISH:
        return ()
    return (
        f"Mixing is poor: in {share:.0%} of the stages the chains moved less than once each, so "
        "particles are mostly copies. Raise n_moves, or use a move that is more often accepted.",
    )


def lost_tails(estimate: Estimate, log_probability: float) -> tuple[str, ...]:
    """Whether the tables of an `Independent` end too soon for an event this rare."""
    tails = np.array(estimate.settings.get("lost_tails", [0.0]))
    matter = (tails >= 1e-300) & (_LOST_TAIL_MARGIN * tails >= math.exp(log_probability))
    warnings = []
    for lost in np.unique(tails[matter])[::-1]:  # inputs of one law share a warning
        first, *others = np.flatnonzero(tails == lost)
        alike = f", like {len(others)} more," if others else ""
        label = estimate.settings["names"][first] if "names" in estimate.settings else int(first)
        warnings.append(
            f"distributions[{label!r}]{alike} is cut off at a tail probability of {lost:.1g}, "
            "beyond which scipy's quantiles are inaccurate or too large, and that tail could "
            "matter here. Use StandardNormal inputs and transform them in the score."
        )
    return tuple(warnings)


def one_run(estimate: Estimate) -> tuple[str, ...]:
    if "exact" in estimate.settings:
        return ()
    return (
        "This interval comes from the Poisson law, and is too narrow unless the moves give "
        "independent draws. With 20 runs or more it comes from their spread.",
    )
