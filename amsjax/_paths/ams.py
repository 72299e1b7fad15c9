"""Adaptive multilevel splitting."""

import dataclasses
from typing import Any, Unpack

from amsjax._checks import whole_number
from amsjax._driver.options import Options, RunOptions
from amsjax._driver.run import run
from amsjax._driver.tuning import power_of_two_below
from amsjax._estimates.estimate import Estimate
from amsjax._paths.ams_crew import CrewAms
from amsjax._paths.ams_scheme import AmsScheme
from amsjax._paths.ams_solo import SoloAms
from amsjax._paths.chain import RULES, Chain, trace_chain
from amsjax._paths.record import MOST_REPLICAS
from amsjax._paths.setup import DEFAULT_MAX_STEPS, make_stepper, require_transition
from amsjax._problems.transition import Transition

# A crew pays once an iteration has enough paths to fill its lanes and to outweigh a pass over n.
_SMALLEST_CREW_K = 128
_MOST_REPLICAS_PER_K = 128
_PATHS_PER_LANE = 8


def ams(
    key: Any,
    problem: Transition,
    *,
    n_replicas: int = 100,
    k: int = 1,
    n_runs: int = 1000,
    max_steps: int = DEFAULT_MAX_STEPS,
    **options: Unpack[RunOptions],
) -> Estimate:
    """Estimate the probability of entering B before A by adaptive multilevel splitting.

    This is the algorithm of Bréhier et al., §2.5. Each iteration takes the k-th lowest of the
    replicas' maximum levels, retires the K ≥ k replicas at or below it, and branches as many new
    ones from the survivors. A run's estimate is ∏ (1 − K/n) times the final fraction in B. It is
    unbiased for any coordinate, `n_replicas` and `k`.

    Args:
        key: A JAX key. Run i depends on the key and on i alone.
        problem: The dynamics and the event.
        n_replicas: The replicas in each run.
        k: The fewest replicas to retire at each iteration, from 1 to `n_replicas` − 1.
        n_runs: The independent runs to average. The error bar comes from their spread.
        max_steps: The most steps that a path may take from its start or its branch point.
            A longer path is an error, because dropping it would bias the estimate.
        **options: How to run; see `RunOptions`.

    Raises:
        AmsError: If a run fails. Under `jax.jit` or `jax.vmap` the failure shows in `runs.status`
            instead, and the probability is NaN.

    Example:
        >>> estimate = ams(jax.random.key(0), models.drift(beta=8.0), n_runs=2000)
        >>> f"{estimate.probability:.1e}"
        '3.6e-04'
    """
    how = Options.of("ams", options)
    n = whole_number("n_replicas", n_replicas, low=2, high=MOST_REPLICAS)
    k = whole_number("k", k)
    if k >= n:
        raise ValueError(f"k must be below n_replicas, so that some survive: {k} ≥ {n}.")
    n_runs = whole_number("n_runs", n_runs)
    chain = trace_chain(require_transition(problem), RULES)
    scheme = ams_scheme(key, chain, n, k, n_runs, max_steps, how)
    return run(scheme, n_runs, how, "ams", {"n_replicas": n, "k": k})


def ams_scheme(
    key: Any, chain: Chain, n: int, k: int, n_runs: int, max_steps: int, options: Options
) -> AmsScheme:
    """Choose between the schemes by n and k alone, as they turn one key into different runs."""
    if k < _SMALLEST_CREW_K or n > _MOST_REPLICAS_PER_K * k:
        stepper = make_stepper(key, chain, max_steps, options, n, n_runs)
        return SoloAms(stepper, stepper.tuning.lanes, n, k)
    width = power_of_two_below(k / _PATHS_PER_LANE)
    stepper = make_stepper(key, chain, max_steps, options, n / width, n_runs * width)
    tuning = stepper.tuning
    width = tuning.lanes if options.lanes and tuning.on_cpu else min(width, tuning.lanes)
    slots = 1 if tuning.on_cpu else tuning.lanes // width
    tuning = dataclasses.replace(tuning, lanes=slots * width)
    return CrewAms(dataclasses.replace(stepper, tuning=tuning), slots, n, k)
