"""The first steps of every method on paths: checking the call and choosing the lanes."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._checks import is_traced, whole_number
from amsjax._driver import machine
from amsjax._driver.options import Options
from amsjax._driver.tuning import tune, tune_in_batches, tune_one_by_one
from amsjax._lanes.chain import Chain
from amsjax._lanes.costly import CostlyStepper
from amsjax._lanes.lanes import Stepper
from amsjax._lanes.rules import RULES, Observables
from amsjax._problems.observables import Observable
from amsjax._problems.streams import root_key
from amsjax._problems.transition import MOST_STEPS, Transition

DEFAULT_MAX_STEPS = 10_000_000
DEFAULT_RUNS = 1000
_DEFAULT_LEVELS = 41
_STARTS_SAMPLED = 255
_LONE_BLOCKS = 4  # one path at a time can afford longer ticks
_COSTLY_OPERATIONS = 2**12  # from here on, a CPU steps one path as fast as many side by side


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
    cap: Any = np.int32(whole_number("max_steps", max_steps, high=MOST_STEPS))
    row_bytes = chain.state_bytes + 16
    if chain.layout.on_cpu:  # before the step is rewritten and checked, which takes a moment
        fewest_rows, memory = rows_per_lane * (options.lanes or 1), machine.memory_bytes()
        remedy = "Lower n_replicas or lanes, or keep fewer states."
        machine.require_memory("The states of the runs", fewest_rows * row_bytes, memory, remedy)
    if is_one_by_one(chain, options):
        chain = dataclasses.replace(chain, layout=chain.layout._replace(is_alone=True))
        tuning = tune_one_by_one(chain.workload.operations, chain.fits_one_kernel)
        return CostlyStepper(chain, root, cap, tuning)
    tuning = tune(chain.workload, rows_per_lane * row_bytes)
    if chain.calls_host:  # the step is outside, so no shape of ours changes how it rounds
        tuning = options.adjust(tuning, busy_lanes)
        block = tuning.block * (_LONE_BLOCKS if tuning.lanes == 1 else 1)
        tuning = dataclasses.replace(tuning, is_costly=True, in_batches=True, block=block)
        return CostlyStepper(chain, root, cap, tuning)
    if chain.likes_company and chain.layout.on_cpu:
        tuning = options.adjust(tune_in_batches(chain.workload.operations), None)
        return CostlyStepper(chain, root, cap, tuning)
    tuning = options.adjust(tuning, busy_lanes if is_traced((root, chain)) else None)
    return Stepper(chain, root, cap, tuning)


def is_one_by_one(chain: Chain, options: Options) -> bool:
    """Whether each thread follows a single path at a time."""
    is_free = chain.layout.on_cpu and not chain.layout.split and options.lanes in (None, 1)
    return is_free and not chain.likes_company and chain.workload.operations >= _COSTLY_OPERATIONS


def checked_observables(observables: Any) -> Observables:
    if observables is None:
        return {}
    if not isinstance(observables, Mapping) or not all(
        isinstance(name, str) and isinstance(value, Observable)
        for name, value in observables.items()
    ):
        raise TypeError(
            'observables must map names to Observables, as in {"time": Observable.duration()}.'
        )
    return dict(sorted(observables.items()))
