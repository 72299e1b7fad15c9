"""Scores that lead away from the region that matters."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import amsjax
from amsjax import Exceedance, Independent, StandardNormal, quantile, subset_simulation
from amsjax._static.missed import Claim, weigh
from amsjax._static.problem import kernel_of
from amsjax._static.regions import Search, reach_of
from amsjax._static.scoring import Event, Scorer
from tests.support.statistics import assert_mean, assert_unbiased

KEY = jax.random.key(0)
SMALL = {"n_particles": 1000, "threads": 1}
tail = stats.norm.sf


def with_a_cliff(edge, nan_below=-np.inf):
    """The slope leads to u₁ > 6, and nothing hints at u₀ > `edge`. One program for any numbers."""

    def score(numbers, u):
        value = jnp.where(u[0] > numbers[0] - 0.1, u[0] - numbers[0], (u[1] - 6) / 100 - u[0] / 1e3)
        return jnp.where(u[1] < numbers[1], jnp.nan, value)

    numbers = np.float32([edge, nan_below])
    return Exceedance(jax.tree_util.Partial(score, numbers), StandardNormal(2), 0.0)


def named_point(result):
    (warning,) = [w for w in result.warnings if "region" in w]
    return np.array(re.search(r"\[(.*?)\]", warning)[1].split(","), float)


def test_a_missed_region_is_named_and_the_warning_is_saved(tmp_path):
    estimate = subset_simulation(KEY, with_a_cliff(5.0, nan_below=-6.5), **SMALL)
    np.testing.assert_allclose(named_point(estimate), [5, 0], atol=0.5)
    estimate.save(tmp_path / "result.npz")
    assert amsjax.load(tmp_path / "result.npz").warnings == estimate.warnings


def test_a_region_too_small_to_matter_is_not_mentioned():
    estimate = subset_simulation(KEY, with_a_cliff(6.8), n_runs=200, **SMALL)
    assert_unbiased(estimate, tail(6 / 1.01**0.5), resolving=0.3)
    assert not estimate.warnings


@pytest.mark.extended
def test_walks_and_quantiles_are_warned_too():
    few = {"n_particles": 200, "threads": 1}
    walked = amsjax.last_particle(KEY, with_a_cliff(5.5), n_failure_samples=0, **few)
    assert named_point(walked)[0] == pytest.approx(5.5, abs=0.2)
    assert named_point(quantile(KEY, with_a_cliff(5.5), probability=1e-9, **few))[0] > 5.4
    assert not quantile(KEY, with_a_cliff(7.0), probability=1e-9, **few).warnings


@pytest.mark.extended
def test_the_point_is_in_the_users_variables():
    load, strength = stats.gumbel_r(100, 8), stats.lognorm(0.1, scale=300)

    def score(x):
        return jnp.where(x[1] < 180, 1.0, x[0] - 280 + x[1] / 100)

    problem = Exceedance(score, Independent([load, strength]), 0.0)
    point = named_point(subset_simulation(KEY, problem, **SMALL))
    np.testing.assert_allclose(point, [load.median(), 180], rtol=0.05)


@pytest.mark.extended
def test_outside_code_is_asked_for_little_and_may_refuse_far_points(caplog):
    asked = []

    def simulator(u):
        asked.append(len(u))
        if (u[:, 1] < -5.8).any():
            raise RuntimeError("the mesh is inverted")
        return np.where(u[:, 0] > 4.8, 1.0, u[:, 1] - 5.5 - u[:, 0] / 10)

    problem = Exceedance(amsjax.external_score(simulator), StandardNormal(2), 0.0)
    estimate = subset_simulation(KEY, problem, n_runs=8, **SMALL)
    assert named_point(estimate)[0] == pytest.approx(4.8, abs=0.2)
    assert sum(asked) == estimate.runs.steps.sum()
    assert sum(asked) < 1.05 * 1000 * (8 + 3 * estimate.runs.iterations.sum() - 3 * 8)
    assert not caplog.records


TILT = np.random.default_rng(0).normal(size=100).astype(np.float32)
TILT /= np.linalg.norm(TILT)
HIDDEN = {
    "a tilted plane": (100, lambda u: u @ TILT - 5, tail(5)),
    "a corner": (100, lambda u: jnp.minimum(u[17], -u[60]) - 3.3, tail(3.3) ** 2),
    "a cliff": (100, lambda u: jnp.where(u[42] < -5, jnp.inf, -1.0), tail(5)),
    "an island": (2, lambda u: 0.5 - jnp.hypot(u[0] + 4, u[1] + 3), stats.ncx2.cdf(0.25, 2, 25)),
    "a saddle": (3, lambda u: jnp.minimum(-u[1], u[2]) - 3.3, tail(3.3) ** 2),
}


def search_for(score, dim, log_probability):
    scorer = Scorer.of(kernel_of(Exceedance(score, StandardNormal(dim))))
    rng = np.random.default_rng(0)
    return Search(scorer, Event(0.0, False), dim, reach_of(log_probability), rng)


@pytest.mark.parametrize("name", HIDDEN)
def test_the_search_finds_and_weighs_a_hidden_region(name):
    dim, hidden, exact = HIDDEN[name]
    search = search_for(
        lambda u: jnp.maximum(50 * hidden(u), (u[0] - 7) / 10), dim, np.log(tail(7))
    )
    centres = search.centres(budget=50_000)
    assert search.scorer.evaluations <= 50_000
    drawn = search.sample_around(centres, 20_000)
    weights = np.pad(np.exp(drawn.log_weights), (0, drawn.n_drawn - len(drawn.points)))
    assert_mean(weights, exact + tail(7))
    assert weights.std() / np.sqrt(len(weights)) < 0.1 * exact


def test_a_missed_region_is_seen_beside_one_that_the_search_cannot_weigh():
    """The runs are right about a region unknown to the search, and lack one half as likely."""
    search = search_for(lambda u: u[0] - 5, 2, np.log(tail(5)))
    elsewhere = np.tile([0.0, 5.0], (32, 16, 1))
    claim = Claim(np.log(2 * tail(5)), 0.02, elsewhere, np.full(32, 1 / 32))
    centres = search.centres(10_000)
    missed = weigh(search, centres, claim, 50_000)[1]
    assert np.exp(missed.log_probability) == pytest.approx(3 * tail(5), rel=0.1)
    elsewhere[:, :8] = [5.2, 0.0]
    assert weigh(search, centres, claim, 50_000)[1] is None
