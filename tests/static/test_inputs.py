import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from scipy import special, stats

import amsjax
from amsjax import Exceedance, Independent, Sampler, last_particle, subset_simulation
from tests.support.statistics import assert_mean, assert_unbiased

KEY = jax.random.key(0)

_CAUCHY_REACH = 6 if scipy.__version__.startswith("1.14.") else 12  # its own tails end there


def transformed(inputs, u):
    with jax.enable_x64(True):
        return np.asarray(inputs._tables.transform(jnp.asarray(u)[:, None], axis=1))[:, 0]


@pytest.mark.parametrize(
    ("law", "lowest", "highest"),
    [
        (stats.norm(3, 2), -37, 37),
        (stats.lognorm(0.5, scale=120), -37, 37),
        (stats.gumbel_r(1500, 350), -37, 37),
        (stats.weibull_min(1.5), -25, 37),
        (stats.gamma(0.5), -20, 37),
        (stats.t(3), -20, 20),
        (stats.cauchy(), -_CAUCHY_REACH, _CAUCHY_REACH),
        (stats.laplace(), -37, 37),
        (stats.beta(2, 5), -20, 12),
        (stats.uniform(70, 10), -6, 6),
        (stats.triang(0.3), -20, 6),
    ],
    ids=lambda value: getattr(getattr(value, "dist", None), "name", None),
)
def test_the_tables_give_back_both_tail_probabilities(law, lowest, highest):
    u = np.random.default_rng(0).uniform(lowest, highest, 5000)
    x = transformed(Independent([law]), u)
    back = np.where(u < 0, special.ndtri(law.cdf(x)), -special.ndtri(law.sf(x)))
    np.testing.assert_allclose(back, u, atol=1e-4)


def test_a_gap_in_the_support_spoils_one_cell_only():
    law = stats.rv_histogram(([1, 0, 3], [0.0, 1, 2, 3]))
    u = np.linspace(-5, 5, 5000)
    x = transformed(Independent([law]), u)
    assert (np.diff(x) >= 0).all()
    assert np.ptp(u[np.abs(special.ndtri(law.cdf(x)) - u) > 1e-4]) <= 1 / 128


class CrudeExponential(stats.rv_continuous):
    """With no upper tail of its own, so that scipy computes it from 1 − p."""

    def _cdf(self, x):
        return -np.expm1(-x)

    def _ppf(self, p):
        return -np.log1p(-p)


def failing(first, threshold):
    return Exceedance(lambda x: x[0], Independent([first, stats.uniform(70, 10)]), threshold)


def test_failure_samples_are_in_the_users_variables():
    estimate = subset_simulation(KEY, failing(stats.expon(scale=100), 4000.0))
    assert_unbiased(estimate, np.exp(-40), resolving=0.15)
    assert not estimate.warnings
    samples = estimate.failure_samples
    chex.assert_shape(samples, (32 * 16, 2))
    assert samples[:, 0].min() > 4000
    by_run = samples.reshape(32, 16, 2).mean(axis=1)
    assert_mean(by_run[:, 0], 4100)
    assert_mean(by_run[:, 1], 75)


def test_a_tail_that_scipy_loses_is_reported_when_it_matters():
    crude = CrudeExponential(a=0)()
    assert not subset_simulation(KEY, failing(crude, 15.0)).warnings
    assert "distributions[0] is cut off" in subset_simulation(KEY, failing(crude, 29.0)).warnings[0]


def coins():
    """Twenty coins, beside a number that the score ignores."""

    def sample(key):
        first, second = jax.random.split(key)
        return {
            "coins": jax.random.bernoulli(first, 0.3, (20,)),
            "noise": jax.random.uniform(second),
        }

    def move(key, x):
        first, second = jax.random.split(key)
        fresh, chosen = sample(first), jax.random.randint(second, (), 0, 20)
        coins = jnp.where(jnp.arange(20) == chosen, fresh["coins"], x["coins"])
        return fresh | {"coins": coins}

    return Exceedance(lambda x: x["coins"].sum(), Sampler(sample, move), 15, inclusive=True)


@pytest.mark.extended
def test_a_users_own_discrete_inputs():
    estimate = last_particle(KEY, coins(), n_particles=200, n_moves=10)
    assert_unbiased(estimate, stats.binom.sf(14, 20, 0.3), resolving=0.3)
    samples = estimate.failure_samples
    assert samples.keys() == {"coins", "noise"}
    assert samples["coins"].sum(axis=1).min() == 15


def test_direct_simulation():
    problem = coins()
    problem = Exceedance(problem.score, problem.inputs, 9)
    estimate = amsjax.monte_carlo(KEY, problem, n_samples=100_001)
    assert estimate.runs.samples.sum() == 100_001
    assert_unbiased(estimate, stats.binom.sf(9, 20, 0.3), resolving=0.06)
