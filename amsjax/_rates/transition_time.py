"""The mean time from A to B (Cérou §4.4).

A trajectory that goes back to A whenever it reaches B falls into cycles, each from one exit from A
to the next. If a cycle lasts τ on average and reaches B with probability p, the mean time to
B is τ / p. Direct simulation gives τ and the exits, and AMS from those exits gives p.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Unpack

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from amsjax import _checks
from amsjax._ams.plan import AmsPlan
from amsjax._checks import require_host, whole_number
from amsjax._driver.options import Options, RunOptions
from amsjax._driver.run import run
from amsjax._estimates.estimate import Cost, Estimate
from amsjax._estimates.runs import Columns
from amsjax._guided.plan import DEFAULT_PATHS, GuidedPlan
from amsjax._guiding import given_or_learned
from amsjax._lanes.chain import trace_chain
from amsjax._lanes.observer import Observer
from amsjax._lanes.rules import RULES, depends_on_time
from amsjax._lanes.setup import DEFAULT_MAX_STEPS, require_transition
from amsjax._learning.aiming import learn_aim
from amsjax._learning.learn import Training
from amsjax._learning.network import features_for
from amsjax._problems.transition import Transition
from amsjax._rates.exits import EXIT_RULES
from amsjax._rates.mean_time import TransitionTime
from amsjax._rates.sampling import TRAJECTORIES, Cycles, Sampling, without_dead_ends
from amsjax._rates.visits import SPACING, VISIT_RULES, from_visits

_EXITS, _BURN_IN = 65_536, 100
_AIMED_PATHS = 2000  # most are back in A at the first look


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


def check_the_method(
    guide: Any, features: Any, refresh: Any, n_paths: int | None, n_replicas: int, k: int
) -> None:
    """Refuse the settings that the chosen method would ignore."""
    if guide is None and refresh is None:
        if n_paths is not None:
            raise TypeError("n_paths is for a guide or refresh. For AMS, set n_replicas.")
    elif (n_replicas, k) != (100, 1):
        raise TypeError("n_replicas and k are for AMS. With a guide or refresh, set n_paths.")
    if refresh is not None:
        _checks.function("refresh", refresh)
        if guide is not None:
            raise TypeError("Give either guide or refresh: they are two methods.")
    elif features is not None and not isinstance(guide, str):
        raise TypeError('features is for what is learned here. Pass guide="learn", or refresh.')


def _traced(refresh: Callable[..., Any], problem: Transition, visits: Any) -> Any:
    """What tells one `refresh` from another."""
    zeros = jax.tree.map(lambda leaf: np.zeros_like(leaf[0, 0]), visits)
    return trace_chain(dataclasses.replace(problem, start=lambda key: refresh(key, zeros)), RULES)


def transition_time(
    key: Any,
    problem: Transition,
    *,
    n_replicas: int = 100,
    k: int = 1,
    n_runs: int | None = None,
    n_exits: int = _EXITS,
    burn_in: int = _BURN_IN,
    replay: bool = True,
    guide: Any = None,
    features: Callable[..., Any] | None = None,
    refresh: Callable[..., Any] | None = None,
    n_paths: int | None = None,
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
        features: What a guide or an aim that is learned here sees; as for `learn_guide`.
        refresh: For low friction, in place of a guide: `refresh(key, state)` redraws the velocities
            from their stationary law, with `jax.random.normal`. Paths then begin at `n_exits`
            states inside A, with velocities aimed at B. A must not depend on the velocities.
        n_paths: Of each run, as for `guided`. With `refresh`, 128 runs of 2,000 by default.
        **options: How to run; see `RunOptions`.
    """
    how = Options.of("transition_time", options)
    plan: Any = AmsPlan.of(n_replicas, k, n_runs, max_steps, how, replay)
    check_the_method(guide, features, refresh, n_paths, n_replicas, k)
    if refresh is not None:
        plan = aimed_plan(n_paths, n_runs, max_steps, how)
    elif guide is not None:
        n_paths = DEFAULT_PATHS if n_paths is None else n_paths
        plan = GuidedPlan.of(guide, n_paths, n_runs, max_steps, how)
    return from_cycles(key, problem, plan, refresh, features, n_exits, burn_in)[0]


def aimed_plan(n_paths: int | None, n_runs: int | None, max_steps: int, how: Options) -> GuidedPlan:
    n_paths = _AIMED_PATHS if n_paths is None else n_paths
    return GuidedPlan.of(None, n_paths, how.run_count(n_runs, TRAJECTORIES), max_steps, how)


def from_cycles(
    key: Any,
    problem: Transition,
    plan: Any,
    refresh: Callable[..., Any] | None,
    features: Callable[..., Any] | None,
    n_exits: int = _EXITS,
    burn_in: int = _BURN_IN,
) -> tuple[TransitionTime, Transition]:
    """The result, and the problem of one cycle."""
    how, max_steps, is_ams = plan.options, plan.max_steps, isinstance(plan, AmsPlan)
    n_kept = math.ceil(whole_number("n_exits", n_exits, high=2**30) / TRAJECTORIES)
    burn_in = whole_number("burn_in", burn_in, low=0, high=2**29)
    if depends_on_time(require_transition(problem, needs_coordinate=is_ams)):
        raise ValueError(
            "problem must have no horizon, memory or function of t: a rate needs none."
        )
    require_host("transition_time", (key, problem))

    problem = without_dead_ends(problem)
    rules = EXIT_RULES if refresh is None else VISIT_RULES
    sampling = Sampling(key, problem, burn_in, n_kept, max_steps, how, rules)
    cycles = sampling.stationary_cycles()
    _refuse_unreachable(how.rtol, cycles.mean_steps)

    interval = problem.dynamics._interval
    interval = interval if refresh is None else interval / SPACING
    labels, settings = _Labels(cycles.mean_steps * interval), plan.settings | sampling.sizes
    from_exits = dataclasses.replace(problem, start=Partial(_draw_exit, cycles.exits))
    identity: Any = sampling.chain
    training = Cost()
    if refresh is not None:
        seen = features_for(problem, features)
        start, caveats, training = learn_aim(key, problem, cycles.exits, refresh, seen, how)
        cycles = cycles._replace(caveats=cycles.caveats + caveats)
        from_exits = from_visits(problem, start)
        splitting = plan.aimed_scheme(key, from_exits, labels)
        # Not the aim: runs with different ones estimate the same, so it need not repeat to the bit.
        identity, settings["refreshed"] = (identity, _traced(refresh, problem, cycles.exits)), True
    elif not is_ams:
        guide, training = given_or_learned(
            key, from_exits, plan.guide, how, Training(max_steps=max_steps), features
        )
        plan = plan._replace(guide=guide)
        splitting = plan.scheme(key, from_exits, labels)
        identity = identity, plan.identity(from_exits, splitting)
    else:
        splitting = plan.scheme(key, trace_chain(from_exits, RULES), labels)

    def review(estimate: Any) -> Estimate:
        stale = _stale_runs(estimate, cycles, interval)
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
    return estimate._after(*sampling.costs, training), from_exits
