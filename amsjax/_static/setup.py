"""The first steps of every static method: checking the call and choosing the lanes."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from amsjax._checks import finite_number, increasing_numbers, is_traced, whole_number
from amsjax._driver.options import Options
from amsjax._driver.tuning import power_of_two_below, tune
from amsjax._problems.exceedance import Exceedance
from amsjax._problems.inputs import Independent, Sampler
from amsjax._problems.streams import root_key
from amsjax._static.gaussian import gaussian_kernel
from amsjax._static.kernel import Kernel
from amsjax._static.sampled import sampled_kernel
from amsjax._static.scheme import Goal, Shape, StaticScheme

DEFAULT_RUNS = 32
DEFAULT_PATIENCE = 10_000_000
DEFAULT_MIN_LOG_PROBABILITY = -700.0
MOST_PARTICLES = 2**24  # so that float32 counts them exactly
MOST_MOVES = 10_000
_VECTOR = 16
_ENOUGH_LANES = 64  # for one run to keep a CPU busy


class Sizes(NamedTuple):
    n_particles: int
    n_moves: int
    n_kept: int
    side_by_side: int  # how many lanes one run can keep busy
    moves: bool = True


def kernel_of(problem: Any) -> Kernel:
    """Trace the problem. Every mistake in a user's function shows here, by name."""
    if not isinstance(problem, Exceedance):
        raise TypeError(
            f"problem must be an Exceedance, not {type(problem).__name__}. "
            "The arguments are (key, problem)."
        )
    if isinstance(problem.inputs, Sampler):
        return sampled_kernel(problem.score, problem.inputs)
    return gaussian_kernel(problem.score, problem.inputs)


def goal_of(
    problem: Exceedance,
    kernel: Kernel,
    levels: Any = None,
    patience: int = DEFAULT_PATIENCE,
    min_log_probability: float = DEFAULT_MIN_LOG_PROBABILITY,
) -> Goal:
    if problem.threshold is None:
        raise ValueError("The problem has no threshold. Give one: Exceedance(score, inputs, 3.0).")
    goal = make_goal(kernel, problem.threshold, problem.inclusive, patience, min_log_probability)
    if levels is None:
        return goal
    levels = np.array(increasing_numbers("levels", levels))
    goal = goal._replace(levels=levels.astype(goal.levels.dtype))
    if not is_traced(goal.threshold) and goal.levels[-1] > goal.threshold:
        raise ValueError(
            f"levels must not pass the threshold, where the runs stop: {levels[-1]:g} is above "
            f"{problem.threshold:g}. Raise the threshold."
        )
    return goal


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


def settings_of(problem: Exceedance | None, scheme: StaticScheme) -> dict[str, Any]:
    """What defines a run, or what its warnings need, beside the method's own settings.

    Lists stay out of the line that an estimate prints.
    """
    settings: dict[str, Any] = {
        "limits": [int(scheme.goal.patience), float(scheme.goal.min_log_probability)],
        "kept": [scheme.shape.n_kept],
    }
    if scheme.kernel.is_exact:
        settings["exact"] = True
    if problem is not None and isinstance(problem.inputs, Independent):
        settings["lost_tails"] = [marginal.lost_tail for marginal in problem.inputs._marginals]
    return settings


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
        is_enough = width >= _ENOUGH_LANES and not options.lanes
        slots = 1 if workload.fits_one_kernel or is_enough else slots
    if n_runs and is_traced((root, kernel, goal)):
        slots = min(slots, power_of_two_below(2 * n_runs - 1))
    tuning = dataclasses.replace(tuning, lanes=slots * width, block=sizes.n_moves)
    return kernel, root, goal, Shape(*sizes[:3], tuning), slots
