"""Splitting at fixed levels with the same number of paths in every stage."""

from typing import Any, Literal, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from amsjax._checks import INT32_MAX, whole_number
from amsjax._driver.options import Options, RunOptions
from amsjax._driver.run import run
from amsjax._fixed.effort_scheme import FixedEffort
from amsjax._fixed.estimates import FixedEffortEstimate
from amsjax._fixed.levels import checked_levels, checked_resampling
from amsjax._fixed.staged import ceilings_of, crewed_stepper
from amsjax._lanes.chain import trace_chain
from amsjax._lanes.lanes import MOST_REPLICAS
from amsjax._lanes.rules import RULES
from amsjax._lanes.setup import DEFAULT_MAX_STEPS, DEFAULT_RUNS, require_transition
from amsjax._problems.transition import Transition

# A crew waits for the longest path of each stage.
_PATHS_PER_LANE = 32


def fixed_effort(
    key: Any,
    problem: Transition,
    *,
    levels: ArrayLike,
    n_replicas: int = 100,
    resampling: Literal["keep_survivors", "multinomial"] = "keep_survivors",
    n_runs: int | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    **options: Unpack[RunOptions],
) -> FixedEffortEstimate:
    """Estimate the probability of entering B before A with `n_replicas` paths for each level.

    This is Algorithm 2 of Cérou et al. Each stage follows `n_replicas` paths until they are
    strictly above the next level or in A, and the next stage sets off from the survivors. The last
    stage runs on to A or B. A run's estimate is the product of the surviving fractions. It is
    unbiased for any levels.

    Args:
        key: A JAX key. Run i depends on the key and on i alone.
        problem: The dynamics and the event.
        levels: Increasing values of the coordinate, up to `z_max`. `pilot` proposes some.
        n_replicas: The paths in each stage.
        resampling: "keep_survivors" replaces only the paths that failed. "multinomial" draws all
            afresh among the survivors: its variance is larger, but can be estimated from one run.
        n_runs: As for `ams`. The error bar of a single multinomial run comes from its genealogy.
        max_steps: The most steps that a path may take in one stage. A longer path is an error.
        **options: How to run; see `RunOptions`.

    Returns:
        An `Estimate` with a `curve` over the levels, with `stage_probabilities` and, for
        multinomial resampling, with `single_run_variance`.

    Raises:
        AmsError: If a run fails.

    Example:
        >>> levels, problem = [1.2, 1.4, 1.6, 1.8], models.drift(beta=8.0)
        >>> f"{fixed_effort(jax.random.key(0), problem, levels=levels).probability:.0e}"
        '4e-04'
    """
    how = Options.of("fixed_effort", options)
    levels = checked_levels(levels, require_transition(problem))
    most = min(MOST_REPLICAS, INT32_MAX // (len(levels) + 1))  # each path needs a stream number
    n = whole_number("n_replicas", n_replicas, low=2, high=most)
    keeps_survivors: Any = np.bool_(checked_resampling(resampling) == "keep_survivors")
    n_runs = how.run_count(n_runs, DEFAULT_RUNS)
    chain = trace_chain(problem, RULES)
    stepper, slots = crewed_stepper(
        key,
        chain,
        max_steps,
        how,
        n_runs=n_runs,
        useful_width=n / _PATHS_PER_LANE,
        rows_per_run=2 * n,
    )
    scheme = FixedEffort(stepper, slots, n, ceilings_of(levels, chain), keeps_survivors)
    settings = {"levels": levels.tolist(), "n_replicas": n, "resampling": resampling}
    return cast(FixedEffortEstimate, run(key, scheme, n_runs, how, "fixed_effort", settings))
