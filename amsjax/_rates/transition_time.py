"""The mean time from A to B (Cérou §4.4).

A trajectory that goes back to A whenever it reaches B falls into cycles, each from one exit from A
to the next. If a cycle lasts τ on average and reaches B with probability p, the mean time to
B is τ / p. Direct simulation gives τ and the exits, and AMS from those exits gives p.
"""

import dataclasses
import functools
import math
from typing import Any, Unpack

import jax
import numpy as np
import scipy
from jax import Array
from jax.tree_util import Partial

from amsjax._ams.plan import AmsPlan
from amsjax._checks import fraction, require_host, whole_number
from amsjax._driver.options import Options, RunOptions
from amsjax._driver.run import run
from amsjax._estimates import summary
from amsjax._estimates.estimate import Estimate
from amsjax._estimates.runs import Columns
from amsjax._guided.plan import DEFAULT_PATHS, GuidedPlan
from amsjax._guiding import given_or_learned
from amsjax._lanes.chain import trace_chain
from amsjax._lanes.observer import Observer
from amsjax._lanes.rules import RULES, depends_on_time
from amsjax._lanes.setup import DEFAULT_MAX_STEPS, require_transition
from amsjax._problems.transition import Transition
from amsjax._rates.sampling import TRAJECTORIES, Cycles, Sampling, without_dead_ends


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
        return (
            f"mean time     {self.mean_time:.5g} ± {self.mean_time_std_error:.2g}"
            f" (95% interval {low:.4g} to {high:.4g})\n"
            f"rate          {self.rate:.5g} ± {self.rate_std_error:.2g}\n"
            f"from one exit from A, which comes every {self.cycle_time:.4g}:\n{super().__repr__()}"
        )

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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Labels(Observer):
    """Labels each run with the trajectory that gave its exits."""

    cycle_times: Any

    def columns(self, report: Any, run: Any, status: Any) -> Columns:
        trajectory = run % TRAJECTORIES
        cycle_time = np.asarray(self.cycle_times, np.float64)[trajectory]
        return {"trajectory": trajectory, "cycle_time": cycle_time}


def _draw_exit(exits: Any, key: Array, _run: Array) -> Any:
    which = jax.random.randint(key, (), 0, jax.tree.leaves(exits)[0].shape[1])
    return jax.tree.map(lambda leaf: leaf[_run % TRAJECTORIES, which], exits)


def _refuse_unreachable(rtol: float | None, cycle_steps: np.ndarray) -> None:
    """No number of runs lowers the error that comes from the exits."""
    floor = np.std(cycle_steps, ddof=1) / math.sqrt(len(cycle_steps))
    if rtol is not None and rtol * cycle_steps.mean() < 1.5 * floor:
        raise ValueError(
            f"rtol = {rtol:g} is out of reach: the exits alone leave a relative error of "
            f"{floor / cycle_steps.mean():.2g}. Raise n_exits."
        )


def _stale_runs(estimate: Estimate, cycles: Cycles, dt: Any) -> tuple[str, ...]:
    """A checkpoint may hold runs from the exits that were set aside."""
    if cycles.discarded_steps is None:
        return ()
    runs = estimate.runs
    used, discarded = (
        np.isclose(runs.cycle_time, (steps * dt)[runs.trajectory], rtol=1e-6, atol=0)
        for steps in (cycles.mean_steps, cycles.discarded_steps)
    )
    if not np.any(discarded & ~used):
        return ()
    return (
        "The checkpoint holds runs from trajectories that went back to the start, which leads to B "
        "sooner than A does, so the mean time is too short. Begin a new checkpoint.",
    )


def transition_time(
    key: Any,
    problem: Transition,
    *,
    n_replicas: int = 100,
    k: int = 1,
    n_runs: int | None = None,
    n_exits: int = 65_536,
    burn_in: int = 100,
    replay: bool = True,
    guide: Any = None,
    n_paths: int = DEFAULT_PATHS,
    max_steps: int = DEFAULT_MAX_STEPS,
    **options: Unpack[RunOptions],
) -> TransitionTime:
    """Estimate the mean time that the chain takes to reach B from A, and the rate.

    Args:
        key, n_replicas, k, n_runs, replay, max_steps: As for `ams`.
        problem: Its start lies in or near A, and nothing in it depends on time. The chain must
            leave A often, and forget where it was in A long before it reaches B. A start
            that leads to B sooner than A does is replaced by states seen after burn-in.
        n_exits: How many exits from A to sample, shared among 128 independent trajectories.
        burn_in: How many exits each trajectory discards first, to forget the start.
        guide: For guided sampling from the exits, in place of AMS: a function as for `guided`, or
            "learn" to learn one from the exits. The problem then needs no coordinate.
        n_paths: As for `guided`.
        **options: How to run; see `RunOptions`.
    """
    how = Options.of("transition_time", options)
    plan: Any = AmsPlan.of(n_replicas, k, n_runs, max_steps, how, replay)
    if guide is not None:
        plan = GuidedPlan.of(guide, n_paths, n_runs, max_steps, how)
    n_kept = math.ceil(whole_number("n_exits", n_exits, high=2**30) / TRAJECTORIES)
    burn_in = whole_number("burn_in", burn_in, low=0, high=2**29)
    if depends_on_time(require_transition(problem, needs_coordinate=guide is None)):
        raise ValueError(
            "problem must have no horizon, memory or function of t: a rate needs none."
        )
    require_host("transition_time", (key, problem))

    problem = without_dead_ends(problem)
    sampling = Sampling(key, problem, burn_in, n_kept, max_steps, how)
    cycles = sampling.stationary_cycles()
    _refuse_unreachable(how.rtol, cycles.mean_steps)

    from_exits = dataclasses.replace(problem, start=Partial(_draw_exit, cycles.exits))
    labels = _Labels(cycles.mean_steps * problem.dynamics._interval)
    settings = plan.settings | sampling.sizes
    identity: Any = sampling.chain
    if guide is None:
        splitting = plan.scheme(key, trace_chain(from_exits, RULES), labels)
    else:
        plan = plan._replace(guide=given_or_learned(key, from_exits, guide, how))
        splitting = plan.scheme(key, from_exits, labels)
        identity = identity, plan.identity(from_exits, splitting)

    def review(estimate: Any) -> Estimate:
        stale = _stale_runs(estimate, cycles, problem.dynamics._interval)
        return estimate._doubted(*cycles.caveats, *stale)

    estimate = run(
        key,
        splitting,
        plan.n_runs,
        how,
        "transition_time",
        settings,
        problem=identity,
        review=review,
    )
    assert isinstance(estimate, TransitionTime)
    return estimate
