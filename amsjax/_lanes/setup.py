"""The first steps of every method on paths: checking the call and choosing the lanes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._checks import is_traced, whole_number
from amsjax._driver.options import Options
from amsjax._driver.tuning import tune
from amsjax._lanes.chain import Chain
from amsjax._lanes.lanes import Stepper
from amsjax._lanes.rules import RULES
from amsjax._problems.streams import root_key
from amsjax._problems.transition import MOST_STEPS, Transition

DEFAULT_MAX_STEPS = 10_000_000
DEFAULT_RUNS = 1000
_DEFAULT_LEVELS = 41
_STARTS_SAMPLED = 255


def require_transition(problem: Any, needs_coordinate: bool = True) -> Transition:
    if not isinstance(problem, Transition):
        raise TypeError(
            f"problem must be a Transition, not {type(problem).__name__}. "
            "The arguments are (key, problem)."
        )
    if needs_coordinate and problem.z_max is None:
        raise TypeError(
            "This method splits by levels, so the problem needs a coordinate that grows on the way "
            "to B, and z_max: a level just below B, such as 19 for n ≥ 20."
        )
    return problem


def levels_from_start(problem: Transition) -> list[float]:
    """Even levels from the start's median to z_max. They depend on no key, so results can merge."""

    def first_level(key: Array) -> Array:
        return RULES.inspect(problem, RULES.begin(problem, key, jnp.int32(0))).level

    levels = jax.jit(jax.vmap(first_level))(jax.random.split(jax.random.key(0), _STARTS_SAMPLED))
    median = float(np.median(levels))
    if not -np.inf < median < problem.z_max:
        return [problem.z_max]
    return np.linspace(median, problem.z_max, _DEFAULT_LEVELS).tolist()


def make_stepper(
    key: Any,
    chain: Chain,
    max_steps: int,
    options: Options,
    rows_per_lane: float,
    busy_lanes: int | None,
) -> Stepper:
    """A stepper tuned for tables of `rows_per_lane` replicas, and work for `busy_lanes` lanes."""
    root = root_key(key)
    cap = np.int32(whole_number("max_steps", max_steps, high=MOST_STEPS))
    tuning = tune(chain.workload, rows_per_lane * (chain.state_bytes + 16))
    tuning = options.adjust(tuning, busy_lanes if is_traced((root, chain)) else None)
    return Stepper(chain, root, cap, tuning)  # type: ignore[arg-type]
