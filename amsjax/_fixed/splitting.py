"""Splitting at fixed levels by fixed factors."""

from typing import Any, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from amsjax._checks import is_traced, whole_number
from amsjax._driver.options import Options, RunOptions
from amsjax._driver.run import run
from amsjax._fixed.estimates import FixedLevelsEstimate
from amsjax._fixed.growth import VOLLEY, refuse_explosion
from amsjax._fixed.levels import checked_factors, checked_levels
from amsjax._fixed.scout import Scout
from amsjax._fixed.splitting_scheme import MOST_PATHS_IN_A_TREE, Factors, FixedSplitting
from amsjax._fixed.staged import ceilings_of, crewed_stepper
from amsjax._lanes.chain import trace_chain
from amsjax._lanes.rules import RULES
from amsjax._lanes.setup import DEFAULT_MAX_STEPS, DEFAULT_RUNS, require_transition
from amsjax._problems.transition import Transition

# A crew waits for its largest tree, which exceeds the mean tree by about the number of stages.
_TREES_PER_LANE_AND_STAGE = 16


def fixed_splitting(
    key: Any,
    problem: Transition,
    *,
    levels: ArrayLike,
    factors: ArrayLike,
    n_replicas: int = 100,
    n_runs: int | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    **options: Unpack[RunOptions],
) -> FixedLevelsEstimate:
    """Estimate the probability of entering B before A by cloning paths at given levels.

    This is Algorithm 1 of Cérou et al., which Lagnoux and Lezaud analyse. At its first state
    strictly above a level, a path is replaced by that level's factor of copies. A run's estimate
    is the number of paths in B over `n_replicas` × ∏ factors. It is unbiased for any levels and
    factors, and memory does not grow with the population.

    Args:
        key: A JAX key. Run i depends on the key and on i alone.
        problem: The dynamics and the event.
        levels: Increasing values of the coordinate, up to `z_max`. `pilot` proposes some.
        factors: The mean number of copies at each level, or one number for all. A factor of 2.3
            makes three copies with probability 0.3, and otherwise two.
        n_replicas: The paths that each run begins with.
        n_runs: As for `ams`.
        max_steps: The most steps that a path may take in one stage. A longer path is an error.
        **options: How to run; see `RunOptions`.

    Returns:
        An `Estimate` with a `curve` over the levels and with `stage_probabilities`.

    Raises:
        ValueError: If a short pilot expects the factors to multiply the population by more than
            10,000. The message gives the expected cost. Under `jax.jit` there is no pilot.
        AmsError: If a run fails.

    Example:
        >>> levels, problem = [1.2, 1.4, 1.6, 1.8], models.drift(beta=8.0)
        >>> estimate = fixed_splitting(jax.random.key(0), problem, levels=levels, factors=5)
        >>> f"{estimate.probability:.0e}"
        '4e-04'
    """
    how = Options.of("fixed_splitting", options)
    levels = checked_levels(levels, require_transition(problem))
    factors = checked_factors(factors, len(levels))
    n, n_runs = whole_number("n_replicas", n_replicas), how.run_count(n_runs, DEFAULT_RUNS)
    chain = trace_chain(problem, RULES)
    stepper, slots = crewed_stepper(
        key,
        chain,
        max_steps,
        how,
        n_runs=n_runs,
        useful_width=n / (_TREES_PER_LANE_AND_STAGE * (len(levels) + 1)),
        rows_per_lane=len(levels),
    )
    most_paths: Any = np.int32(MOST_PATHS_IN_A_TREE)
    scheme = FixedSplitting(
        stepper, slots, n, ceilings_of(levels, chain), Factors.of(factors), most_paths
    )
    if not is_traced(scheme):
        refuse_explosion(
            lambda: Scout(key, chain, VOLLEY, max_steps, how), levels, factors, n * (n_runs or 1)
        )
    settings = {"levels": levels.tolist(), "factors": factors.tolist(), "n_replicas": n}
    return cast(FixedLevelsEstimate, run(key, scheme, n_runs, how, "fixed_splitting", settings))
