"""The probability of an `Exceedance`: the last-particle algorithm and subset simulation."""

import functools
import math
from typing import Any, Unpack, cast

import numpy as np

from amsjax._checks import fraction, whole_number
from amsjax._driver.options import Options, RunOptions
from amsjax._driver.run import run
from amsjax._particles import setup
from amsjax._problems.exceedance import Exceedance
from amsjax._static.estimate import SplitEstimate
from amsjax._static.problem import goal_of, kernel_of, settings_of_inputs
from amsjax._static.review import reviewed
from amsjax._static.subsets import Subsets

_RAREST_STAGE = 1e-40  # sets the room for a run's stages


def last_particle(
    key: Any,
    problem: Exceedance,
    *,
    n_particles: int = 1000,
    n_runs: int | None = None,
    n_moves: int = 20,
    estimator: setup.Estimator = "poisson",
    levels: Any = None,
    n_failure_samples: int = 16,
    patience: int = setup.DEFAULT_PATIENCE,
    min_log_probability: float = setup.DEFAULT_MIN_LOG_PROBABILITY,
    **options: Unpack[RunOptions],
) -> SplitEstimate:
    """Estimate the probability of an exceedance by Walter's increasing random walks.

    Each of n particles is drawn again and again, conditioned on scoring at least as much as
    before, until it is in the event. If M such steps count, a run's estimate is (1 − 1/n)^M, with
    a relative variance of about −log(p)/n. With exact draws (a `Sampler` without a move) it is
    unbiased. With Markov moves it is consistent: its bias vanishes as `n_particles` grows.

    Args:
        key: A JAX key. Run i depends on the key and on i alone.
        problem: The score, the inputs and the threshold.
        n_particles: The walks in each run.
        n_runs: The independent runs to average: by default 32, or no limit with `rtol` or
            `max_seconds`. The error bar comes from their spread, or for a single run of the
            Poisson estimator from the law of M.
        n_moves: The Markov moves that make one conditional draw, each one evaluation of the score.
        estimator: How to treat ties; all three are right for any score, and agree if it has no
            atoms. "poisson" (Walter's eq. 18) keeps M Poisson, "non_strict" (eq. 13) has the least
            variance, and "strict" (eq. 16) makes the fewest draws but may end in 0.
        levels: Increasing scores up to the threshold, at which `estimate.curve` gives the tail.
        n_failure_samples: How many inputs in the event to keep from each run, at most.
        patience: A run gives up, with 0 and a warning, after this many evaluations of the score
            in a row in which no walk rose.
        min_log_probability: It also gives up when its log-probability falls below this.
        **options: How to run; see `RunOptions`.

    Raises:
        AmsError: If the score is NaN. Under `jax.jit` that shows in `runs.status` instead.

    Example:
        >>> import jax, amsjax
        >>> problem = Exceedance(lambda u: u[0], amsjax.StandardNormal(1), 6.0)
        >>> f"{last_particle(jax.random.key(0), problem).probability:.0e}"
        '1e-09'
    """
    how = Options.of("last_particle", options)
    kernel = kernel_of(problem)
    goal = goal_of(problem, kernel, levels, patience, min_log_probability)
    n_runs = how.run_count(n_runs, setup.DEFAULT_RUNS)
    scheme = setup.walks(
        key, kernel, goal, n_particles, n_runs, n_moves, estimator, n_failure_samples, how
    )
    settings = setup.settings_of_walks(scheme) | settings_of_inputs(problem)
    settings |= _settings_of_curve(levels)
    review = functools.partial(reviewed, problem, scheme)
    return cast(
        SplitEstimate, run(key, scheme, n_runs, how, "last_particle", settings, review=review)
    )


def subset_simulation(
    key: Any,
    problem: Exceedance,
    *,
    n_particles: int = 10_000,
    p0: float = 0.1,
    n_runs: int | None = None,
    n_moves: int = 3,
    levels: Any = None,
    stages: bool = False,
    n_failure_samples: int = 16,
    patience: int = setup.DEFAULT_PATIENCE,
    min_log_probability: float = setup.DEFAULT_MIN_LOG_PROBABILITY,
    **options: Unpack[RunOptions],
) -> SplitEstimate:
    """Estimate the probability of an exceedance by subset simulation.

    Each level keeps the best fraction `p0` of the particles and grows a Markov chain from each. A
    run's estimate is the product of the fractions that really lay above each level, so ties do no
    harm. It is consistent, not unbiased: its bias vanishes as `n_particles` grows.

    Args:
        key: A JAX key. Run i depends on the key and on i alone.
        problem: The score, the inputs and the threshold.
        n_particles: The samples at each level.
        p0: The fraction of them that seeds the next level.
        n_runs: As for `last_particle`.
        n_moves: The Markov moves between two samples of a chain.
        levels: Increasing scores up to the threshold, at which `estimate.curve` gives the tail.
        stages: Whether to keep each stage's threshold, probability and `n_failure_samples` of its
            samples, for `estimate.stages()`. There is room for those down to 1e-40.
        n_failure_samples: How many inputs in the event to keep from each run, at most.
        patience: A run gives up, with 0 and a warning, after this many evaluations of the score
            in a row that found nothing above the level.
        min_log_probability: It also gives up when its log-probability falls below this.
        **options: How to run; see `RunOptions`.

    Raises:
        AmsError: If the score is NaN. Under `jax.jit` that shows in `runs.status` instead.
    """
    how = Options.of("subset_simulation", options)
    n = whole_number("n_particles", n_particles, low=2, high=setup.MOST_PARTICLES)
    p0 = fraction("p0", p0)
    if not 0 < (n_seeds := round(p0 * n)) < n:
        raise ValueError(
            f"p0 × n_particles must keep some particles and drop some: it is {p0 * n:g} of {n:,}."
        )
    n_runs = how.run_count(n_runs, setup.DEFAULT_RUNS)
    n_moves = whole_number("n_moves", n_moves, high=setup.MOST_MOVES)
    n_kept = min(whole_number("n_failure_samples", n_failure_samples, low=0), n_seeds)
    kernel = kernel_of(problem)
    if kernel.is_exact:
        raise ValueError(
            "subset_simulation needs a Markov move. Give Sampler one, or use last_particle."
        )
    goal = goal_of(problem, kernel, levels, patience, min_log_probability)
    sizes = setup.Sizes(n, n_moves, n_kept, side_by_side=n_seeds)
    n_stages = math.ceil(math.log(_RAREST_STAGE) / math.log(n_seeds / n)) + 1 if stages else 0
    scheme = Subsets(*setup.scheme_fields(key, kernel, goal, sizes, n_runs, how), n_seeds, n_stages)
    settings = {"n_particles": n, "p0": p0, "n_moves": n_moves} | setup.settings_of(scheme)
    settings |= settings_of_inputs(problem) | _settings_of_curve(levels)
    settings |= {"stages": [n_stages]} if stages else {}
    review = functools.partial(reviewed, problem, scheme)
    return cast(
        SplitEstimate, run(key, scheme, n_runs, how, "subset_simulation", settings, review=review)
    )


def _settings_of_curve(levels: Any) -> dict[str, Any]:
    return {} if levels is None else {"levels": np.asarray(levels, float).tolist()}
