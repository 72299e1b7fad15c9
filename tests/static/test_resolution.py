"""Events whose edge the floats cannot resolve, beside steps and infinities that are meant."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import amsjax
from amsjax import Exceedance, Independent, Sampler, StandardNormal, monte_carlo, subset_simulation
from tests.support.statistics import assert_unbiased

KEY = jax.random.key(0)
SMALL = {"n_particles": 1000, "threads": 1}
LINE = StandardNormal(1)
tail = stats.norm.sf
extended = pytest.mark.extended


def exponential(u):
    return -jnp.log1p(-norm.cdf(0.6 * u[0] + 0.8 * u[1]))


def blames_floats(result):
    return any("precision" in warning or "inf" in warning for warning in result.warnings)


def test_a_cdf_that_rounds_to_one_is_reported_only_where_it_matters():
    near, far = (
        subset_simulation(KEY, Exceedance(exponential, StandardNormal(2), level), **SMALL)
        for level in (9.0, 21.0)
    )
    assert_unbiased(near, math.exp(-9), resolving=0.25)
    assert not near.warnings
    (warning,) = far.warnings
    assert "precision of float32" in warning and "jax_enable_x64" in warning


@extended
def test_float64_is_right_further_out_and_has_its_own_limit(x64):
    near, far = (
        subset_simulation(KEY, Exceedance(exponential, StandardNormal(2), level), **SMALL)
        for level in (21.0, 45.0)
    )
    assert_unbiased(near, math.exp(-21), resolving=0.4)
    assert not near.warnings
    assert "float64 overflows" in far.warnings[-1]


UNRESOLVED = {
    "exp overflows": Exceedance(lambda u: jnp.log1p(jnp.exp(40 * u[0])), LINE, 120.0),
    "an overflow, clipped": Exceedance(
        lambda u: jnp.log1p(jnp.exp(40 * u[0])).clip(max=200), LINE, 120.0
    ),
    "tanh saturates": Exceedance(lambda u: jnp.tanh(4 * u[0]), LINE, 1 - 1e-10, inclusive=True),
    "a threshold rounded out of reach": Exceedance(lambda u: jnp.tanh(4 * u[0]), LINE, 1 - 1e-10),
    "an offset score": Exceedance(lambda u: u[0] + 4e6, LINE, 4e6 + 2),
    "an offset that cancels": Exceedance(lambda u: jnp.abs(u[0] + 4e6) - 4e6, LINE, 2.0),
    "an input near its bound": Exceedance(
        lambda x: -jnp.log(1 - x[0]), Independent([stats.beta(1, 0.25)]), 22.0
    ),
    "a sampled score": Exceedance(lambda x: x + 4e6, Sampler(jax.random.normal), 4e6 + 2),
    "a sampled input": Exceedance(
        lambda x: x - 4e6, Sampler(lambda key: 4e6 + jax.random.normal(key)), 2.0
    ),
    "outside code": Exceedance(amsjax.external_score(lambda u: u[:, 0] + 4e6), LINE, 4e6 + 2),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n == "an offset score" else extended) for n in UNRESOLVED]
)
def test_an_edge_set_by_rounding_is_reported(name):
    assert blames_floats(monte_carlo(KEY, UNRESOLVED[name], n_samples=200_000, threads=1))


def chaos(u):
    x = jax.lax.fori_loop(0, 60, lambda _, x: 4 * x * (1 - x), norm.cdf(u[1]))
    return u[0] + (x > 0.5)


def tenths(key):
    return 0.1 * jax.random.bernoulli(key, 0.5, (8,))


MEANT = {
    "inf": (Exceedance(lambda u: jnp.where(u[0] > 2, jnp.inf, -jnp.inf), LINE, 0.0), tail(2)),
    "a pole": (Exceedance(lambda u: 1 / jnp.maximum(2 - u[0], 0), LINE, 1e30), tail(2)),
    "a clip": (Exceedance(lambda u: u[0].clip(max=2), LINE, 2.0, inclusive=True), tail(2)),
    "a step at the threshold": (
        Exceedance(lambda u: 0.1 * jnp.floor(u[0] + 1), LINE, 0.3),
        tail(3),
    ),
    "overflow past the edge": (
        Exceedance(lambda u: jnp.exp(40 * u[0]), LINE, math.exp(80)),
        tail(2),
    ),
    "chaos": (Exceedance(chaos, StandardNormal(2), 3.0), (tail(2) + tail(3)) / 2),
    "sampled steps": (Exceedance(jnp.sum, Sampler(tenths), 0.65), 9 / 256),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n == "inf" else extended) for n in MEANT]
)
def test_what_is_meant_is_right_and_unwarned(name):
    problem, exact = MEANT[name]
    estimate = monte_carlo(KEY, problem, n_samples=200_000, threads=1)
    assert_unbiased(estimate, exact, resolving=0.3)
    assert not estimate.warnings


@extended
def test_a_deliberate_infinity_is_unwarned_in_float64(x64):
    assert not monte_carlo(KEY, MEANT["inf"][0], n_samples=50_000, threads=1).warnings


@extended
def test_a_quantile_where_the_score_has_overflowed():
    problem = Exceedance(exponential, StandardNormal(2))
    few = {"n_particles": 100, "patience": 20_000, "threads": 1}
    assert blames_floats(amsjax.quantile(KEY, problem, probability=1e-9, **few))
    assert not amsjax.quantile(KEY, problem, probability=1e-3, **few).warnings


@extended
def test_the_failure_samples_of_a_sampler_are_checked():
    def sample(key):
        return {"count": jnp.int32(1), "z": jax.random.normal(key)}

    def move(key, x):
        return x | {"z": 0.8 * x["z"] + 0.6 * jax.random.normal(key)}

    problem = Exceedance(lambda x: jnp.log1p(jnp.exp(30 * x["z"])), Sampler(sample, move), 120.0)
    estimate = subset_simulation(KEY, problem, **SMALL)
    assert np.all(estimate.failure_samples["count"] == 1)
    assert blames_floats(estimate)
