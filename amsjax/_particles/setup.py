"""The first steps of every method on particles: checking the call and choosing the lanes."""

import dataclasses
import math
from typing import Any, Literal, NamedTuple

import numpy as np
from jax import Array

from amsjax._checks import finite_number, is_traced, whole_number
from amsjax._driver.options import Options
from amsjax._driver.tuning import default_target, power_of_two_below, tune
from amsjax._particles.events import ESTIMATORS
from amsjax._particles.kernel import Kernel
from amsjax._particles.scheme import Goal, Shape, StaticScheme
from amsjax._particles.walks import Walks, batch_size
from amsjax._problems.streams import root_key

Estimator = Literal["strict", "non_strict", "poisson"]

DEFAULT_RUNS = 32
DEFAULT_PATIENCE = 10_000_000
DEFAULT_MIN_LOG_PROBABILITY = -700.0
MOST_PARTICLES = 2**24  # so that float32 counts them exactly
MOST_MOVES = 10_000
_VECTOR = 16
_ENOUGH_LANES, _ENOUGH_OPERATIONS = 64, 2**16  # in a move, for one run to keep a CPU busy


class Sizes(NamedTuple):
    n_particles: int
    n_moves: int
    n_kept: int
    side_by_side: int  # how many lanes one run can keep busy
    moves: bool = True


def make_goal(
    kernel: Kernel, threshold: Any, inclusive: Any, patience: int, min_log_probability: float
) -> Goal:
    """A goal with no curve. The threshold is rounded as `score > threshold` would round it."""
    dtype = kernel.score_dtype
    floor = finite_number("min_log_probability", min_log_probability)
    if is_traced(floor) or floor >= 0:
        raise ValueError(f"min_log_probability must be a fixed negative number, not {floor}.")
    if not isinstance(threshold, Array) and np.finfo(dtype).max.item() < abs(threshold) < math.inf:
        raise ValueError(
            f"The threshold {threshold:g} is beyond the score's {dtype}. Rescale both."
        )
    return Goal(
        threshold.astype(dtype) if isinstance(threshold, Array) else dtype.type(threshold),
        inclusive if isinstance(inclusive, Array) else np.bool_(inclusive),
        np.zeros(0, dtype),
        np.float32(whole_number("patience", patience, high=10**13)),
        np.float32(floor),
    )


def scheme_fields(
    key: Any, kernel: Kernel, goal: Goal, sizes: Sizes, n_runs: int | None, options: Options
) -> tuple[Kernel, Array, Goal, Shape, int]:
    """The fields of a `StaticScheme`: the lanes of one run, and as many runs as fill the device."""
    root, workload = root_key(key), kernel.workload
    table_bytes = 2 * sizes.n_particles / sizes.side_by_side * (workload.state_bytes + 8)
    tuning = tune(workload._replace(fits_one_kernel=False), table_bytes)
    lanes = options.lanes or tuning.lanes
    width = math.ceil(sizes.side_by_side / math.ceil(sizes.side_by_side / lanes))
    # Whole vectors and powers of two: on ragged shapes the LLVM of JAX 0.10 can abort.
    width = _VECTOR * math.ceil(width / _VECTOR) if width > _VECTOR else power_of_two_below(width)
    slots = power_of_two_below(lanes / width)
    if sizes.moves and tuning.on_cpu:
        is_enough = width >= _ENOUGH_LANES or width * workload.operations >= _ENOUGH_OPERATIONS
        is_enough &= not options.lanes
        slots = 1 if workload.fits_one_kernel or is_enough else slots
    if n_runs and is_traced((root, kernel, goal)):
        slots = min(slots, power_of_two_below(2 * n_runs - 1))
    tuning = dataclasses.replace(tuning, lanes=slots * width, block=sizes.n_moves)
    return kernel, root, goal, Shape(*sizes[:3], tuning), slots


def settings_of(scheme: StaticScheme) -> dict[str, Any]:
    """What defines a run beside the method's own settings. Lists stay out of the printed line."""
    settings: dict[str, Any] = {
        "limits": [int(scheme.goal.patience), float(scheme.goal.min_log_probability)],
        "kept": [scheme.shape.n_kept],
    }
    return settings | {"exact": True} if scheme.kernel.is_exact else settings


def walks(
    key: Any,
    kernel: Kernel,
    goal: Goal,
    n_particles: int,
    n_runs: int | None,
    n_moves: int,
    estimator: str,
    n_failure_samples: int,
    how: Options,
) -> Walks:
    """Check the settings of a method that is built on increasing walks."""
    n = whole_number("n_particles", n_particles, low=2, high=MOST_PARTICLES)
    n_moves = whole_number("n_moves", n_moves, high=MOST_MOVES)
    n_kept = min(whole_number("n_failure_samples", n_failure_samples, low=0), n)
    if estimator not in ESTIMATORS:
        raise ValueError(f"estimator must be one of {', '.join(ESTIMATORS)}, not {estimator!r}.")
    sizes = Sizes(n, 1 if kernel.is_exact else n_moves, n_kept, _walks_at_once(kernel, n))
    fields = scheme_fields(key, kernel, goal, sizes, n_runs, how)
    return Walks(*fields, estimator, marks=np.zeros(0, np.int32))


def _walks_at_once(kernel: Kernel, n: int) -> int:
    """Fewer than the walks in a batch, or most lanes would wait for the slowest walk.

    Where a CPU gains little from more lanes, far fewer.
    """
    workload, batch = kernel.workload, batch_size(n)
    most = max(batch // (4 if kernel.is_exact else 2), 1)
    if workload.calls_host or default_target().platform != "cpu":
        return most
    if _VECTOR * workload.operations >= _ENOUGH_OPERATIONS:
        return min(most, max(batch // 16, _VECTOR))
    return min(most, max(batch // 4, _VECTOR)) if workload.fits_one_kernel else most


def settings_of_walks(scheme: Walks) -> dict[str, Any]:
    own = {"n_particles": scheme.n, "n_moves": scheme.shape.n_moves, "estimator": scheme.estimator}
    return own | settings_of(scheme)
