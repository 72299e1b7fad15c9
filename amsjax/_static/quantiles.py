"""The score that is exceeded with a given probability (Guyader, Hengartner and Matzner-Løber)."""

import dataclasses
import functools
import math
from typing import Any, Unpack

import jax
import numpy as np
import scipy

from amsjax._checks import INT32_MAX, fraction, is_traced
from amsjax._driver.options import Options, RunOptions
from amsjax._driver.run import run
from amsjax._estimates import summary
from amsjax._estimates.estimate import Estimate
from amsjax._particles import estimate as static
from amsjax._particles import setup
from amsjax._particles.scheme import StaticScheme
from amsjax._problems.exceedance import Exceedance
from amsjax._static.problem import kernel_of, settings_of_inputs
from amsjax._static.review import Review, can_review
from amsjax._static.scoring import Event

# Each run notes its score at these standard deviations of the Poisson count from its median.
_DEVIATIONS = np.linspace(-5, 5, 101)
_MIDDLE = len(_DEVIATIONS) // 2


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _QuantileRuns(Estimate, methods=("quantile",)):
    def _find_warnings(self) -> tuple[str, ...]:
        if np.any(self.runs.status):
            return super()._find_warnings()
        found = static.poor_mixing(self)
        found += static.lost_tails(self, math.log(self.settings["probability"]))
        if stalled := np.count_nonzero(self.runs.stalled):
            found += (
                f"{stalled:,} of {self.n_runs:,} runs found no higher score in patience = "
                f"{self.settings['limits'][0]:,} evaluations, and give the one they stood at. That "
                "is right only if the score can go no higher; if it can, raise patience.",
            )
        return found + (() if _runs_outside(self.n_runs, 0.95) else static.one_run(self))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Quantile:
    """The result of `quantile`. Print it for a summary.

    Attributes:
        estimate: The runs, their cost and settings. Their probability is the one asked for, by
            construction. `Quantile(amsjax.load(path))` restores a result from a saved estimate.
    """

    estimate: Estimate

    @property
    def value(self) -> Any:
        """The median of the runs' quantiles."""
        return self._ordered(_MIDDLE, (self.estimate.n_runs - 1) // 2)

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.estimate.warnings

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """A confidence interval from the order statistics of the runs.

        With too few runs for that, it spans the intervals that the Poisson law gives each run.
        """
        confidence, n_runs = fraction("confidence", confidence), self.estimate.n_runs
        if outside := _runs_outside(n_runs, confidence):
            return self._ordered(_MIDDLE, outside - 1), self._ordered(_MIDDLE, n_runs - outside)
        settings, tail = self.estimate.settings, (1 - confidence) / 2
        marks = _marks(settings["probability"], settings["n_particles"])
        # Event m lies at or below the quantile if the Poisson count there is at least m.
        below = scipy.special.gammainc(
            marks, -math.log(settings["probability"]) * settings["n_particles"]
        )
        low, high = np.flatnonzero(below >= 1 - tail), np.flatnonzero(below <= tail)
        return (
            self._ordered(low[-1], 0) if len(low) else -math.inf,
            self._ordered(high[0], n_runs - 1) if len(high) else math.inf,
        )

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.value):
            return f"Quantile({self.value})"
        probability = self.estimate.settings["probability"]
        lines = [
            f"quantile      {self.value:.6g}, exceeded with probability {probability:g}",
            "95% interval  {:.6g} to {:.6g}".format(*self.interval()),
        ]
        return "\n".join(lines + repr(self.estimate).splitlines()[2:])

    @property
    def _of_each_run(self) -> Any:
        return self.estimate.runs.marked[..., _MIDDLE]

    def _ordered(self, mark: int, place: int) -> Any:
        runs = self.estimate.runs
        xp, scores = summary.as_numbers(runs.marked[..., mark])
        ordered = xp.sort(scores, axis=-1)[..., place]
        return summary.plain(xp.where(runs.status.any(axis=-1), math.nan, ordered))


def _runs_outside(n_runs: int, confidence: float) -> int:
    """The sign test: the largest j for which the j-th lowest and highest runs hold the median."""
    chances = scipy.special.bdtr(np.arange(n_runs // 2 + 1), n_runs, 0.5)
    return int(np.count_nonzero(chances <= (1 - confidence) / 2))


def _marks(probability: float, n_particles: int) -> np.ndarray:
    mean = -math.log(probability) * n_particles
    # The time of event m has its median at m − 1/3.
    return np.maximum(np.rint(mean + 1 / 3 + _DEVIATIONS * math.sqrt(mean + 1)), 1)


def quantile(
    key: Any,
    problem: Exceedance,
    *,
    probability: float,
    n_particles: int = 1000,
    n_runs: int | None = None,
    n_moves: int = 20,
    patience: int = setup.DEFAULT_PATIENCE,
    **options: Unpack[RunOptions],
) -> Quantile:
    """Estimate the lowest score q with P[score > q] ≤ `probability`.

    The walks of `last_particle` run until they have counted −n log(probability) steps, and a
    run's quantile is the score of that step. The problem's threshold is not used.

    Args:
        key: A JAX key. Run i depends on the key and on i alone.
        problem: The score and the inputs.
        probability: That of the upper tail, such as 1e-9.
        n_particles: The walks in each run.
        n_runs: As for `last_particle`.
        n_moves: The Markov moves that make one conditional draw.
        patience: A run stops where it stands, with a warning, after this many evaluations of the
            score in a row in which no walk rose.
        **options: How to run; see `RunOptions`.

    Example:
        >>> import amsjax
        >>> problem = Exceedance(lambda u: u[0], amsjax.StandardNormal(1))
        >>> round(quantile(jax.random.key(0), problem, probability=1e-9).value, 1)
        6.0
    """
    how = Options.of("quantile", options)
    if how.rtol is not None:
        raise ValueError("rtol bounds the error of a probability. For a quantile, set n_runs.")
    if is_traced(probability):
        raise TypeError("probability sets the length of the runs, so it must be static under jit.")
    probability, n_runs = (
        fraction("probability", probability),
        how.run_count(n_runs, setup.DEFAULT_RUNS),
    )
    kernel = kernel_of(problem)
    goal = setup.make_goal(kernel, math.inf, False, patience, min_log_probability=-1e30)
    scheme = setup.walks(key, kernel, goal, n_particles, n_runs, n_moves, "poisson", 0, how)
    marks = _marks(probability, scheme.n)
    if marks[-1] > INT32_MAX // 2:
        raise ValueError(
            "n_particles × −log(probability) must be below 1e9. Use more runs instead."
        )
    scheme = dataclasses.replace(scheme, marks=marks.astype(np.int32))
    settings = (
        {"probability": probability} | setup.settings_of_walks(scheme) | settings_of_inputs(problem)
    )
    review = functools.partial(_reviewed, problem, scheme)
    return Quantile(run(key, scheme, n_runs, how, "quantile", settings, review=review))


def _reviewed(problem: Exceedance, scheme: StaticScheme, estimate: Estimate) -> Estimate:
    if not can_review(estimate):
        return estimate
    result, review = Quantile(estimate), Review(estimate, problem, scheme)
    # Past the end of so wide an interval, the runs leave no room for more than `probability`.
    missed = review.missed(Event(result.interval(0.9999)[1], False), relative_error=0.0)
    return review.concluded(*missed, *review.unresolved(Event(result.value, True)))
