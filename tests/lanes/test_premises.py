"""Problems on which the methods' premises fail are warned of, and their healthy twins are not."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

import amsjax
from amsjax import Diffusion, MarkovChain, Transition
from amsjax._xla.coins import tosses_too_rare_a_coin
from amsjax._xla.dataflow import has_racing_scatter
from amsjax._xla.traced import trace
from tests.support.problems import KEY
from tests.support.statistics import assert_unbiased

WALK = 0.08413  # from 1 to above 1.9 before below 0.1, by steps of N(−0.1, 0.3²)


def said(estimate):
    return " ".join(estimate.warnings)


def relaxation(centre):
    dynamics = Diffusion(lambda x: centre - x, 0.25, 1e-3)
    start = np.float64(centre + 0.1)
    return Transition(dynamics, start, lambda x: x - centre, lambda x: x <= centre, z_max=1.0)


def test_steps_near_the_spacing_of_floats_are_warned_of_even_in_the_checkpoint(tmp_path):
    path = tmp_path / "job.npz"
    estimate = amsjax.ams(KEY, relaxation(101325.0), n_replicas=20, n_runs=32, checkpoint=path)
    assert "float32 cannot resolve" in said(estimate)
    assert "float32 cannot resolve" in said(amsjax.load(path))


@pytest.mark.extended
def test_the_remedy_for_coarse_floats_works(x64):
    estimate = amsjax.ams(KEY, relaxation(101325.0), n_runs=256)
    assert_unbiased(estimate, 3.38e-7, resolving=0.2)
    assert not estimate.warnings


def test_a_drift_below_the_spacing_of_floats_is_not_lost():
    """Each step's drift is 0.4 of a spacing, and its noise 100 spacings."""
    dynamics = Diffusion(lambda x: 0.4 * 2.0**-14, 100 * 2.0**-14, 1.0)
    ends = amsjax.simulate(KEY, dynamics, 600.0, times=[10_000], n_samples=1024)
    assert abs(ends.mean() - 600 - 4000 * 2.0**-14) < 4 * ends.std() / 32 < 0.1


@pytest.mark.parametrize(
    ("other", "jump", "is_coarse"),
    [
        (1e5, lambda g: 0.02 * g, True),
        (1e9, lambda g: 0.02 * g, True),  # swallowed whole
        (1e5, jnp.sign, False),  # a count
        (1e9, lambda g: 0.0, False),  # a parameter
    ],
    ids=["coarse", "swallowed", "count", "constant"],
)
def test_one_entry_of_a_step_of_ones_own(other, jump, is_coarse):
    def step(key, state):
        first, second = random.normal(key, (2,))
        return {"x": state["x"] - 0.1 + 0.3 * first, "y": state["y"] + jump(second)}

    problem = Transition(
        MarkovChain(step),
        {"x": 1.0, "y": other},
        lambda s: s["x"],
        lambda s: s["x"] < 0.1,
        z_max=1.9,
    )
    estimate = amsjax.monte_carlo(KEY, problem, n_samples=10_000)
    assert ("cannot resolve" in said(estimate)) == is_coarse


@pytest.mark.extended
def test_a_rare_coin_is_warned_of_with_a_remedy_that_works():
    def count(mode):
        dynamics = MarkovChain(lambda key, n: n + random.bernoulli(key, 3e-8, mode=mode))
        problem = Transition(dynamics, 0, in_b=lambda n: n > 0, horizon=1000)
        return amsjax.monte_carlo(KEY, problem, n_samples=500_000)

    assert 'mode="high"' in said(count("low"))
    fine = count("high")
    assert abs(fine.probability - 3e-5) < 4 * (3e-5 / 500_000) ** 0.5
    assert "resolution" not in said(fine)


def gillespie(key, p):
    rates = jnp.array([1.0, p, 2.0])
    return jnp.argmax(random.uniform(key) * rates.sum() < jnp.cumsum(rates))


COINS = {
    "uniform": lambda key, p: random.uniform(key) < p,
    "upper end": lambda key, p: random.uniform(key, (3,)) > 1 - 1000 * p,
    "logarithm": lambda key, p: jnp.log(random.uniform(key)) < jnp.log(p),
    "choice": lambda key, p: random.choice(key, 3, p=jnp.array([0.5, p, 0.5 - p])),
    "gillespie": gillespie,
    "categorical": lambda key, p: random.categorical(key, jnp.log(jnp.array([1, p, 0]))),
    "in a loop": lambda key, p: lax.map(lambda k: random.bernoulli(k, p), random.split(key, 3)),
    "in a branch": lambda key, p: lax.cond(p > 0, lambda: random.bernoulli(key, p), lambda: False),
}


@pytest.mark.parametrize("name", COINS)
def test_ways_to_toss_a_coin(name):
    shapes = jax.ShapeDtypeStruct((2,), np.uint32), jax.ShapeDtypeStruct((), np.float32)
    toss = trace(lambda _, words, p: COINS[name](random.wrap_key_data(words), p), (), *shapes)
    words = np.zeros((4, 2), np.uint32)
    assert tosses_too_rare_a_coin(toss, [words, np.full(4, 1e-9, np.float32)])
    assert not tosses_too_rare_a_coin(toss, [words, np.full(4, 1e-4, np.float32)])


def with_generator(step, generator):
    first = lambda s: s[0]  # noqa: E731
    return Transition(MarkovChain(step), (1.0, generator), first, lambda s: s[0] < 0.1, z_max=1.9)


@pytest.mark.parametrize("make_key", [random.PRNGKey, random.key])
@pytest.mark.extended
def test_a_generator_kept_in_the_state(make_key):
    def step(key, state):
        own, fresh = random.split(state[1])
        return state[0] - 0.1 + 0.3 * random.normal(fresh), own

    assert "generator kept in the state" in said(
        amsjax.ams(KEY, with_generator(step, make_key(4)), n_runs=20)
    )


@pytest.mark.extended
def test_a_generator_in_the_state_that_the_key_replaces():
    def step(key, state):
        own, fresh = random.split(key)
        return state[0] - 0.1 + 0.3 * random.normal(fresh), own

    estimate = amsjax.ams(KEY, with_generator(step, random.key(4)), n_runs=400)
    assert_unbiased(estimate, WALK, resolving=0.05)
    assert not estimate.warnings


@pytest.mark.extended
def test_a_map_needs_noise_only_to_be_split():
    problem = Transition(
        MarkovChain(lambda key, x: 4 * x * (1 - x)),
        random.uniform,
        lambda x: x,
        z_max=0.99,
        horizon=1,
    )
    assert "ignores its key" in said(amsjax.ams(KEY, problem, n_runs=20))
    direct = amsjax.monte_carlo(KEY, problem, n_samples=100_000)
    assert_unbiased(direct, 0.11, resolving=0.05)
    assert not direct.warnings


@pytest.mark.parametrize("sigma", [0.0, lambda x: 0 * x], ids=["constant", "function"])
@pytest.mark.extended
def test_a_diffusion_without_noise(sigma):
    problem = dataclasses.replace(
        amsjax.models.drift(), dynamics=Diffusion(jnp.negative, sigma, 0.1)
    )
    assert "adds no noise" in said(amsjax.ams(KEY, problem, n_runs=200))


def test_an_error_names_a_failed_premise_too():
    problem = Transition(MarkovChain(lambda key, x: x), 1.0, abs, lambda x: x < 0, z_max=2.0)
    with pytest.raises(amsjax.AmsError, match=r"max_steps.*ignores its key"):
        amsjax.ams(KEY, problem, max_steps=100)


def test_racing_scatters():
    def races(function):
        return has_racing_scatter(jax.make_jaxpr(function)(np.ones(4, np.float32)))

    pairs = np.array([0, 0, 1])
    assert races(jax.grad(lambda x: (x[pairs] ** 2).sum()))
    assert not races(lambda x: x.at[x.argmax()].add(1))
    assert not races(lambda x: x.astype(int).at[pairs].add(1))


def test_warnings_found_after_the_runs_reach_the_checkpoint(tmp_path):
    offset = amsjax.Exceedance(lambda u: u[0] + 1e7, amsjax.StandardNormal(1), 1e7 + 2)
    estimate = amsjax.monte_carlo(KEY, offset, n_samples=100_000, checkpoint=tmp_path / "job.npz")
    assert "float32" in said(estimate)
    assert amsjax.load(tmp_path / "job.npz").warnings == estimate.warnings


def test_a_chance_of_zero_is_no_rare_coin():
    def first_fires(_, words, p):
        return jnp.sum(
            jnp.cumsum(jnp.array([p, 1.0])) < random.uniform(random.wrap_key_data(words))
        )

    shapes = jax.ShapeDtypeStruct((2,), np.uint32), jax.ShapeDtypeStruct((), np.float32)
    arguments = [np.zeros((4, 2), np.uint32), np.zeros(4, np.float32)]
    assert not tosses_too_rare_a_coin(trace(first_fires, (), *shapes), arguments)


def test_a_rare_coin_among_static_inputs():
    parts = amsjax.Sampler(lambda key: random.bernoulli(key, 1e-9, (50,)))
    estimate = amsjax.monte_carlo(KEY, amsjax.Exceedance(jnp.sum, parts, 0.5), n_samples=256)
    assert "sample decides on a chance" in said(estimate)


@pytest.mark.extended
def test_the_mean_time_of_a_map_with_a_large_random_start():
    logistic = MarkovChain(lambda key, x: 3.99 * x * (1 - x))
    start = functools.partial(random.uniform, shape=(16,))
    problem = Transition(logistic, start, jnp.mean, lambda x: x.mean() < 0.5, z_max=0.75)
    estimate = amsjax.transition_time(KEY, problem, n_runs=32, n_exits=256, burn_in=1)
    assert "ignores its key" in said(estimate)
