"""The pilot of importance sampling: samples of the event, from splitting and from a search."""

import dataclasses
import functools
import math
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from amsjax._checks import INT32_MAX
from amsjax._driver.options import Options
from amsjax._driver.pool import Order, advance_pool, empty_pool
from amsjax._driver.run import run
from amsjax._driver.tuning import power_of_two_below
from amsjax._estimates.estimate import Cost
from amsjax._estimates.runs import Columns, Runs
from amsjax._particles import setup
from amsjax._particles.kernel import Kernel
from amsjax._particles.scheme import Goal, Work
from amsjax._problems.streams import root_key, side_key
from amsjax._static.fitting import Fit, fit
from amsjax._static.gaussian import GaussianKernel
from amsjax._static.mixture import most_plain
from amsjax._static.regions import REACH_IF_NOT_FOUND, Search, reach_of
from amsjax._static.scoring import Event, Scorer
from amsjax._static.subsets import Subsets
from amsjax._xla.kernels import cpu_options, indices

_COSTLY_OPERATIONS = 2**18  # for one score
_QUICK_OPERATIONS = 2**24  # for one sweep
_CHAIN_LENGTH = 8
_MOST_NUMBERS = 2**23  # in the particles
_PATIENCE = 16  # sweeps
_AMPLE_FIRST_HITS = 2  # at so large a probability, the wide Gaussian meets any region that matters
_FAR_MORE = 1.5  # times the pilot's probability, for the search's samples to join the pilot's


class Pilot(NamedTuple):
    fit: Fit
    log_probability: float  # a rough estimate, or −inf
    evaluations: int
    cost: Cost


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Climb(Subsets):
    """Subset simulation that reports its last seeds as normals."""

    def extra_columns(self, work: Work) -> Columns:
        return {"normals": work.tables.chains.state[: self.n_seeds]}


def is_costly(kernel: Kernel) -> bool:
    """Whether evaluations of the score are what counts."""
    return kernel.workload.calls_host or kernel.workload.operations > _COSTLY_OPERATIONS


def scout(key: Any, kernel: GaussianKernel, goal: Goal, options: Options) -> Pilot:
    """Fit a mixture to the event. It depends on the key alone."""
    climb = _climb(key := side_key(key), kernel, goal)
    n, dim = climb.shape.n_particles, kernel.normals.size
    runs, climbing = _quickly(climb) or _on_the_driver(key, climb, options)
    log_p, steps = float(runs.log_probability[0]), int(runs.steps[0])
    samples = runs.normals[0] if log_p > -math.inf else np.zeros((0, dim))

    searches = n * math.exp(log_p) < _AMPLE_FIRST_HITS
    began = time.perf_counter()
    scorer, rng = Scorer.of(kernel), np.random.default_rng(np.asarray(climb.root))
    scorer.compile()
    compile_seconds, began = time.perf_counter() - began, time.perf_counter()
    reach = min(reach_of(log_p), 37.0) if len(samples) else REACH_IF_NOT_FOUND
    search = Search(scorer, Event(float(goal.threshold), bool(goal.inclusive)), dim, reach, rng)
    budget = steps // 2 if is_costly(kernel) else 2 * n
    centres = search.centres(budget, most_plain(dim) // 2) if searches else samples[:0]
    if len(centres):
        samples, log_p = _joined(samples, log_p, search, centres, climb.n_seeds)
    limit = scorer.evaluations + (steps // 2 if is_costly(kernel) else 2 * steps)
    fitted = fit(
        samples, log_p, centres, lambda points: search.slid(points, limit - scorer.evaluations)
    )
    cost = Cost(
        climbing.seconds + time.perf_counter() - began,
        climbing.compile_seconds + compile_seconds,
        climbing.lane_steps + scorer.evaluations,
    )
    return Pilot(fitted, log_p, steps + scorer.evaluations, cost)


def _on_the_driver(key: Any, climb: _Climb, options: Options) -> tuple[Runs, Cost]:
    stage = options.for_a_stage("pilot") if is_costly(climb.kernel) else options.for_a_side_job()
    climbed = run(key, climb, 1, stage, "pilot", {"n_particles": climb.shape.n_particles})
    return climbed.runs, climbed.cost


def _quickly(climb: _Climb) -> tuple[Runs, Cost] | None:
    """A climb of milliseconds, in one call. Failures are left for the driver to explain."""
    operations = climb.kernel.workload.operations * climb.shape.n_particles
    if is_costly(climb.kernel) or operations > _QUICK_OPERATIONS or not climb.tuning.on_cpu:
        return None
    began = time.perf_counter()
    jax.block_until_ready(_harvest(climb := jax.device_put(climb), np.int32(0)))
    compiled = time.perf_counter()
    runs = Runs(climb.columns(jax.device_get(_harvest(climb, np.int32(1)))))
    cost = Cost(time.perf_counter() - compiled, compiled - began, int(runs.steps[0]))
    return None if runs.status[0] else (runs, cost)


@functools.partial(jax.jit, compiler_options=cpu_options(one_kernel=True))
def _harvest(climb: _Climb, n_runs: Any) -> Any:
    order = Order(indices(1), n_runs, np.int32(INT32_MAX), more_to_come=False)
    reports = advance_pool(climb, empty_pool(climb), order)[1].reports
    return jax.tree.map(lambda column: column[:1], reports)


def _climb(key: Any, kernel: GaussianKernel, goal: Goal) -> _Climb:
    dim = kernel.normals.size
    # Each input may have regions of its own, and each of those needs a few chains.
    n, n_moves = max(min(max(640 * dim, 4096), _MOST_NUMBERS // dim, 2**16), 1024), 2
    if is_costly(kernel):
        n, n_moves = min(max(32 * dim, 512), 2048), 1
    n = power_of_two_below(n)
    sizes = setup.Sizes(n, n_moves, 0, side_by_side=n // _CHAIN_LENGTH)
    goal = goal._replace(patience=np.float32(_PATIENCE * n * n_moves))
    *_, shape, slots = setup.scheme_fields(key, kernel, goal, sizes, 1, Options())
    tuning = dataclasses.replace(shape.tuning, lanes=shape.tuning.lanes // slots)  # for one run
    shape = shape._replace(tuning=tuning)
    return _Climb(
        kernel, root_key(key), goal, shape, slots=1, n_seeds=sizes.side_by_side, n_stages=0
    )


def _joined(
    samples: np.ndarray, log_p: float, search: Search, centres: np.ndarray, size: int
) -> tuple[np.ndarray, float]:
    """If much more lies around the centres than the pilot found, add samples from there."""
    drawn = search.sample_around(centres, 2 * size)
    if not len(drawn.points):
        return (samples if len(samples) else centres), log_p
    log_total = np.logaddexp.reduce(drawn.log_weights)
    if (log_around := float(log_total - math.log(drawn.n_drawn))) < log_p + math.log(_FAR_MORE):
        return samples, log_p
    more = search.rng.choice(drawn.points, size, p=np.exp(drawn.log_weights - log_total))
    kept = math.ceil(len(samples) * max(math.exp(log_p - log_around), 0.05))
    return np.concatenate([search.rng.permutation(samples)[:kept], more]), log_around
