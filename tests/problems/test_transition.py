"""What a `Transition` accepts, and what its functions see."""

import dataclasses
import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import amsjax
from amsjax import Diffusion, MarkovChain, Transition, UnderdampedLangevin
from amsjax._xla.decimals import decimal_multiple
from tests.support.problems import KEY
from tests.support.statistics import assert_same_runs, assert_unbiased

DRIFT = amsjax.models.drift()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_multiples_of_a_time_step_are_the_decimals(dtype):
    counts = np.concatenate([np.arange(1000), np.arange(1000) * 9973], dtype=np.int32)
    with jax.enable_x64(dtype == np.float64):
        for text in [
            "0.1",
            "0.01",
            "0.003",
            "0.025",
            "0.7",
            "0.12345",
            "2e-15",
            "1/3",
            "1/60",
            "7",
        ]:
            dt = Fraction(text)
            exact = np.array([float(dt * count) for count in counts.tolist()], dtype)
            np.testing.assert_array_equal(jax.jit(decimal_multiple)(counts, dtype(dt)), exact, text)


def test_an_event_at_the_horizon_for_any_time_step():
    def at_the_horizon(horizon, x, t):
        return (t >= horizon) & (x > horizon**0.5)

    for horizon, dt in [(0.3, 0.01), (0.9, 0.3), (2.1, 0.07), (math.tau, math.tau / 21)]:
        in_b = jax.tree_util.Partial(at_the_horizon, horizon)
        problem = Transition(Diffusion(lambda x: 0.0, 1.0, dt), 0.0, in_b=in_b, horizon=horizon)
        estimate = amsjax.monte_carlo(KEY, problem, n_samples=50_000)
        assert_unbiased(estimate, norm.sf(1), resolving=0.05)


def test_a_step_stands_for_dt():
    chain = MarkovChain(lambda key, x, t: t + 0 * jax.random.normal(key), dt=0.1)
    seen = amsjax.simulate(KEY, chain, 0.0, times=[0.1, 0.4, 0.8])
    np.testing.assert_array_equal(seen, np.float32([[0.0, 0.3, 0.7]]))


def test_a_state_that_is_not_valid_is_an_error():
    with pytest.raises(amsjax.AmsError, match=r"valid is false at the state \[1\.[5-9]"):
        amsjax.ams(KEY, dataclasses.replace(DRIFT, valid=lambda x: x[0] < 1.5), n_runs=10)
    sound = dataclasses.replace(DRIFT, valid=lambda x: x[0] < 15)
    assert_same_runs(amsjax.ams(KEY, sound, n_runs=10), amsjax.ams(KEY, DRIFT, n_runs=10))


def test_splitting_says_that_it_needs_a_coordinate():
    with pytest.raises(TypeError, match="needs a coordinate"):
        amsjax.ams(KEY, dataclasses.replace(DRIFT, coordinate=None, z_max=None))


@pytest.mark.extended
def test_a_list_of_numbers_is_an_array_if_the_functions_want_one():
    listed = dataclasses.replace(DRIFT, start=[1.0], coordinate=jnp.sum)
    assert_same_runs(amsjax.ams(KEY, listed, n_runs=10), amsjax.ams(KEY, DRIFT, n_runs=10))
    inertia = UnderdampedLangevin(lambda x: x @ x, 1.0, 0.1)
    position, _ = amsjax.simulate(KEY, inertia, ([1.0, 2], [0.0, 0.0]), times=[0])
    np.testing.assert_array_equal(position, [[[1, 2]]])
    kept = amsjax.simulate(
        KEY, MarkovChain(lambda key, s: [s[0] + jax.random.normal(key), s[1]]), [1.0, 2], times=[0]
    )
    assert isinstance(kept, list)


def test_one_mass_for_each_particle():
    masses = np.array([16.0, 1.0])
    free = UnderdampedLangevin(lambda x: 0 * x.sum(), beta=1.0, dt=1.0, friction=50.0, mass=masses)
    rest = jnp.zeros((2, 3)), jnp.zeros((2, 3))
    _, velocity = amsjax.simulate(KEY, free, rest, times=[1], n_samples=4000)
    np.testing.assert_allclose(velocity.var(axis=(0, 1, 3)) * masses, 1, 4 * (2 / 12_000) ** 0.5)
    with pytest.raises(ValueError, match="mass has the shape"):
        amsjax.simulate(KEY, free, (jnp.zeros((5, 3)),) * 2, times=[1])


def test_masses_that_could_go_along_either_axis_keep_their_meaning_and_warn():
    masses = np.array([16.0, 1.0])
    free = UnderdampedLangevin(lambda x: 0 * x.sum(), beta=1.0, dt=1.0, friction=50.0, mass=masses)
    with pytest.warns(UserWarning, match=r"mass has the shape \(2,\).*\(2, 1\)"):
        _, velocity = amsjax.simulate(
            KEY, free, (jnp.zeros((2, 2)),) * 2, times=[1], n_samples=4000
        )
    np.testing.assert_allclose(velocity.var(axis=(0, 1, 2)) * masses, 1, 4 * (2 / 8000) ** 0.5)


class Quantity(np.ndarray):
    unit = "dalton"


@pytest.mark.parametrize("name", ["mass", "dt", "start"])
def test_units_are_never_dropped_silently(name):
    given = {"mass": 1.0, "dt": 0.1, "start": 0.0} | {name: np.array(2.0).view(Quantity)}
    with pytest.warns(UserWarning, match=f"{name} has the unit dalton"):
        dynamics = UnderdampedLangevin(abs, 1.0, given["dt"], mass=given["mass"])
        Transition(dynamics, (given["start"], 0.0), in_b=bool, horizon=4.0)
