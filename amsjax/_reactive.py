"""The paths that reach B."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Unpack, cast

import jax
import numpy as np
import scipy

from amsjax._ams.method import ams
from amsjax._ams.plan import AmsPlan, can_replay
from amsjax._checks import require_host, whole_number
from amsjax._driver.machine import tree_bytes
from amsjax._driver.options import Options, RunOptions
from amsjax._driver.run import run
from amsjax._errors import AmsError
from amsjax._estimates.estimate import Estimate
from amsjax._guided.plan import DEFAULT_PATHS, GuidedPlan
from amsjax._guiding import given_or_learned, guided
from amsjax._lanes.chain import trace_chain
from amsjax._lanes.family import Births, FamilyTree, Lineage, WeighedFamilyTree, lineages_to_b
from amsjax._lanes.retracing import retrace
from amsjax._lanes.rules import path_rules
from amsjax._lanes.setup import DEFAULT_MAX_STEPS, require_transition
from amsjax._learning.learn import Training
from amsjax._problems.jumps import JumpProcess
from amsjax._problems.observables import Observable
from amsjax._problems.transition import Transition
from amsjax._rates.transition_time import aimed_plan, check_the_method, from_cycles

_RUNS = 20


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """Weighted paths from the start to B. Each list and array has one entry for each path.

    Attributes:
        states: The states of a path, with time along the first axis of each array: steps 0,
            `stride`, 2 `stride`, ..., and the last. None for a path that did not fit.
        steps: How many steps the path took.
        log_weights: The logs of weights that sum to `estimate.probability`.
        run: The run that made the path.
        ancestor: Which of that run's first replicas the path descends from. Paths with the same
            ancestor share their beginning (Bréhier, Remark 5.4).
        stride: The steps between two states that are kept.
        estimate: The estimate from the same runs.
        times: For a `JumpProcess`, the time of each of `states`; otherwise None.
    """

    states: list[Any]
    steps: np.ndarray
    log_weights: np.ndarray
    run: np.ndarray
    ancestor: np.ndarray
    stride: int
    estimate: Estimate
    times: list[Any] | None = None

    @property
    def weights(self) -> np.ndarray:
        """The weights scaled to sum to 1: the law of a path, given that it reaches B."""
        return scipy.special.softmax(self.log_weights) if len(self) else np.zeros(0)

    @property
    def omitted(self) -> list[int]:
        """The paths whose states did not fit in `max_bytes`."""
        return [i for i, states in enumerate(self.states) if states is None]

    def __len__(self) -> int:
        return len(self.states)

    def __repr__(self) -> str:
        families = len(set(zip(self.run, self.ancestor, strict=True)))
        omitted = (
            f", {len(self.omitted):,} of them omitted for lack of memory" if self.omitted else ""
        )
        return f"{len(self):,} reactive paths from {families:,} ancestors{omitted}\n{self.estimate}"


def reactive_paths(
    key: Any,
    problem: Transition,
    *,
    n_replicas: int = 100,
    k: int = 1,
    n_runs: int | None = None,
    stride: int = 1,
    max_bytes: int = 10**9,
    observables: Mapping[str, Observable] | None = None,
    levels: Any = None,
    guide: Any = None,
    refresh: Callable[..., Any] | None = None,
    features: Callable[..., Any] | None = None,
    n_paths: int | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    **options: Unpack[RunOptions],
) -> Paths:
    """Run `ams` or `guided`, and return every path that ends in B, whole and with its weight.

    The runs are those of the method with the same key and settings. They are made once for the
    estimate and once more to note who branched from whom; each path is then simulated again from
    its streams. So the step must be repeatable, and this cannot run under `jax.jit`.

    Args:
        key, problem, n_replicas, k, observables, levels, max_steps: As for `ams`.
        n_runs: By default 20, or as for `transition_time` with `refresh`.
        guide: For `guided` in place of `ams`: a function, or "learn". The problem then needs no
            coordinate.
        refresh: For `transition_time` in place of `ams`. Each path begins at its last look in A,
            and `estimate` has the mean time.
        features, n_paths: As for `transition_time`.
        stride: Keep one state in this many, and the last.
        max_bytes: The most memory for all states together. A path that does not fit is left out
            whole, with a warning, and listed in `omitted`.
        **options: How to run; see `RunOptions`.
    """
    stride, max_bytes = (
        whole_number("stride", stride),
        whole_number("max_bytes", max_bytes, 0, 2**62),
    )
    how = Options.of("reactive_paths", options)
    require_host("reactive_paths", (key, problem))
    require_transition(problem, needs_coordinate=guide is None and refresh is None)
    check_the_method(guide, features, refresh, n_paths, n_replicas, k)
    has_jumps = isinstance(problem.dynamics, JumpProcess)
    chain = trace_chain(problem, path_rules({}, timed=has_jumps))
    if not chain.is_seeded:
        raise ValueError(
            "This outside code draws noise of its own, so its paths cannot be made again. Seed it "
            "at every step; for from_context, pass repeatable=True."
        )
    if not can_replay(chain):
        raise ValueError(
            "This step adds into an array at repeated indices, as the gradient of x[index] does, "
            "and a GPU does that in no fixed order, so its paths cannot be made again. Use a "
            "dense form, or take the paths on a CPU with JAX_PLATFORMS=cpu."
        )
    if refresh is None:
        n_runs, n_paths = (
            _RUNS if n_runs is None else n_runs,
            DEFAULT_PATHS if n_paths is None else n_paths,
        )
    common: dict[str, Any] = {"n_runs": n_runs, "observables": observables, "max_steps": max_steps}
    side = how.for_a_side_job()
    estimate: Estimate
    tree: FamilyTree
    if refresh is not None:
        if levels is not None or observables is not None:
            raise TypeError(
                "With refresh there are no levels or observables. Use the paths instead."
            )
        plan: Any = aimed_plan(n_paths, n_runs, max_steps, how)
        estimate, cycle = from_cycles(key, problem, plan, refresh, features)
        n_roots, tree = plan.n_paths, WeighedFamilyTree(_room_for(plan.n_paths, estimate))
        scheme = plan.aimed_scheme(key, cycle, tree)
    elif guide is None:
        estimate = ams(key, problem, n_replicas=n_replicas, k=k, levels=levels, **common, **options)
        plan = AmsPlan.of(n_replicas, k, estimate.n_runs, max_steps, side)
        n_roots, tree = plan.n, FamilyTree(_room_for(plan.n, estimate))
        scheme = plan.scheme(key, chain, tree)
    else:
        if levels is not None:
            raise TypeError("levels belongs to ams, and guided sampling has none. Leave one out.")
        plan = GuidedPlan.of(guide, cast(int, n_paths), n_runs, max_steps, side)
        guide, training = given_or_learned(
            key, problem, guide, how, Training(max_steps=max_steps), features
        )
        plan = plan._replace(guide=guide)
        estimate = guided(key, problem, guide=guide, n_paths=plan.n_paths, **common, **options)
        estimate = estimate._after(training)
        n_roots, tree = plan.n_paths, WeighedFamilyTree(_room_for(plan.n_paths, estimate))
        scheme = plan.scheme(key, problem, tree, timed=has_jumps)
    again = run(key, scheme, estimate.n_runs, side, estimate.method, plan.settings).runs
    if (n_roots + again.resampled > tree.capacity).any():
        raise AmsError("The same key gave other runs. Paths need a step that is repeatable.")

    runs: list[int] = []
    lineages: list[Lineage] = []
    log_weights: list[float] = []
    for i in range(estimate.n_runs):
        births = Births(*(again[name][i] for name in Births._fields))
        found = lineages_to_b(births, n_roots, n_roots + again.resampled[i])
        lasts = [lineage.streams[-1] for lineage in found]
        own = again.log_weights[i, lasts] if "log_weights" in again else np.zeros(len(found))
        if found:
            total = again.log_probability[i] - math.log(estimate.n_runs)
            log_weights += (total + scipy.special.log_softmax(own.astype(float))).tolist()
        runs += [i] * len(found)
        lineages += found
    steps = np.array([sum(lineage.steps) for lineage in lineages], np.int64)
    state_bytes = tree_bytes(jax.tree.unflatten(chain.layout.tree, chain.layout.leaves).x)
    state_bytes += 8 * has_jumps  # its time
    fitting = _those_that_fit((-(-steps // stride) + 1) * state_bytes, max_bytes)
    paths = retrace(
        scheme.stepper.for_filming(),
        [runs[i] for i in fitting],
        [lineages[i] for i in fitting],
        stride,
    )
    kept = dict(zip(fitting, paths, strict=True))
    whole = [kept.get(i) for i in range(len(runs))]
    return Paths(
        [path and path.x for path in whole],
        steps,
        np.array(log_weights),
        np.array(runs, np.int64),
        np.array([lineage.streams[0] for lineage in lineages], np.int64),
        stride,
        estimate,
        [path and path.clock.total() for path in whole] if has_jumps else None,
    )


def _room_for(n_roots: int, estimate: Estimate) -> int:
    return 1 << int(n_roots + estimate.runs.resampled.max()).bit_length()


def _those_that_fit(sizes: np.ndarray, max_bytes: int) -> list[int]:
    """The first paths, rather than the shortest, so that the ones kept are a fair sample."""
    n_fitting = int(np.searchsorted(np.cumsum(sizes), max_bytes, side="right"))
    if n_fitting < len(sizes):
        warnings.warn(
            f"{len(sizes) - n_fitting:,} of {len(sizes):,} reactive paths did not fit and are "
            f"listed in `omitted`. Raise max_bytes to {sizes.sum():,}, or raise stride.",
            stacklevel=4,
        )
    return list(range(n_fitting))
