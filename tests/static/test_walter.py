"""Walter's laws, with exact conditional draws, on a score with a continuous part and an atom."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from amsjax import Exceedance, Sampler, last_particle
from tests.support.statistics import SIGMAS, assert_mean, assert_unbiased, mean_and_error

# The score is a uniform u, except that [0.2, 0.7) is moved to 0.2. With 12 walks and batches of
# three, the atom is met both as a batch's level and below it.
N, RUNS, P, DELTA = 12, 6000, 0.2, 0.3 / 0.8
CONTINUOUS = -math.log(P / DELTA)
LEVELS = [0.1, 0.2, 0.5, 0.75, 0.8]
PROBLEM = Exceedance(
    lambda u: jnp.where((u >= 0.2) & (u < 0.7), 0.2, u), Sampler(jax.random.uniform), 1 - P
)
ESTIMATORS = ("strict", "non_strict", "poisson")


@functools.cache
def walked(estimator):
    key = jax.random.key(ESTIMATORS.index(estimator))
    return last_particle(
        key, PROBLEM, n_particles=N, n_runs=RUNS, estimator=estimator, levels=LEVELS
    )


def law_of_iterations(estimator):
    counts = np.arange(200)
    at_atom = {
        "non_strict": stats.nbinom(N, DELTA),  # eq. 9
        "strict": stats.binom(N, 1 - DELTA),  # eq. 10
        "poisson": stats.poisson(-N * math.log(DELTA)),  # Theorem 1.13
    }[estimator]
    return np.convolve(stats.poisson(N * CONTINUOUS).pmf(counts), at_atom.pmf(counts))[:200]


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.extended
def test_the_iterations_follow_their_law(estimator):
    runs = walked(estimator).runs
    iterations = runs.iterations
    law = law_of_iterations(estimator)
    if estimator == "strict":  # a run ends where all its walks meet, which hardly ever happens
        assert runs.extinct.mean() < 0.01
    empirical = np.cumsum(np.bincount(iterations, minlength=len(law))) / RUNS
    assert np.abs(empirical - np.cumsum(law)).max() < stats.kstwo(RUNS).isf(1e-4)
    assert_mean(iterations[~runs.extinct], mean_given_survival(estimator, law))


def mean_given_survival(estimator, law):
    mean = law @ np.arange(len(law))
    if estimator != "strict":
        return mean
    extinct = (1 - DELTA) ** N
    return N * CONTINUOUS + (N * (1 - DELTA) - N * extinct) / (1 - extinct)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_each_estimator_is_unbiased_all_along_the_tail(estimator):
    estimate = walked(estimator)
    assert_unbiased(estimate, P, resolving=0.03)
    curve = estimate.curve
    assert (np.abs(curve.probability - [0.9, 0.3, 0.3, 0.25, P]) < SIGMAS * curve.std_error).all()
    assert curve.probability[-1] == pytest.approx(estimate.probability, rel=1e-5)


def squared_errors(estimator):
    return (np.exp(walked(estimator).runs.log_probability) / P - 1) ** 2


def test_the_variances_are_those_of_equations_6_14_and_17():
    assert_mean(squared_errors("poisson"), P ** (-1 / N) - 1)
    g = (DELTA * (N - 1) + 1) / (N * DELTA ** (1 - 1 / N))
    assert_mean(squared_errors("strict"), P ** (-1 / N) * g - 1)
    visits = np.arange(400)
    moment = stats.nbinom(N, DELTA).pmf(visits) @ ((N - 1) / (N - 1 + visits) / DELTA) ** 2
    assert 1 < moment < (N - 1) / (N - 2)
    assert_mean(squared_errors("non_strict"), math.exp(CONTINUOUS / N) * moment - 1)


@pytest.mark.parametrize(("estimator", "side"), [("strict", 1), ("non_strict", -1)])
@pytest.mark.extended
def test_the_formula_for_continuous_scores_fails(estimator, side):
    mean, error = mean_and_error((1 - 1 / N) ** walked(estimator).runs.iterations)
    assert side * (mean - P) > 10 * SIGMAS * error


@pytest.mark.extended
def test_one_run_has_the_poisson_interval_and_error():
    estimate = walked("poisson")
    singles = jax.tree.map(lambda column: column[:, None], estimate)
    low, high = singles.interval(0.9)
    counts = np.arange(100)
    ends = stats.chi2.ppf(0.05, 2 * counts) / 2, stats.chi2.ppf(0.95, 2 * counts + 2) / 2
    mean = -N * math.log(P)
    coverage = stats.poisson(mean).pmf(counts) @ ((ends[0] <= mean) & (mean <= ends[1]))
    assert coverage >= 0.9
    assert_mean((low <= P) & (high >= P), coverage)
    one = jax.tree.map(lambda column: column[:1], estimate)
    p = one.probability
    assert one.std_error == pytest.approx(p * math.sqrt(p ** (-1 / N) - 1))
    assert not one.warnings


@pytest.mark.slow
def test_a_tie_must_beat_every_earlier_uniform():
    """The printed Algorithm 1 gives a mean of 2.40 here, for each walk."""
    problem = Exceedance(lambda u: u < 0.2, Sampler(jax.random.uniform), 1, inclusive=True)
    iterations = last_particle(
        jax.random.key(0), problem, n_particles=2, n_runs=20_000
    ).runs.iterations
    mean = -2 * math.log(0.2)
    assert_mean(iterations, mean)
    assert_mean((iterations - mean) ** 2, mean)
