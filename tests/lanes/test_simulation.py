"""Plain trajectories, and several steps between two looks."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import amsjax
from tests.support.problems import KEY
from tests.support.statistics import assert_mean

RELAXING = amsjax.Diffusion(lambda x: -x, 1.0, dt=0.1)


def test_the_moments_of_a_linear_chain():
    states = amsjax.simulate(KEY, RELAXING, 2.0, times=[0, 0.1, 1.5], n_samples=20_000)
    chex.assert_shape(states, (20_000, 3))
    assert (states[:, 0] == 2).all()
    for x, steps in zip(states.T[1:], (1, 15), strict=True):
        assert_mean(x, 2 * 0.9**steps)
        assert_mean((x - 2 * 0.9**steps) ** 2, 0.1 * (1 - 0.81**steps) / 0.19)


def test_a_sample_is_the_same_for_other_times_and_under_jit():
    few = amsjax.simulate(KEY, RELAXING, 2.0, times=[0, 0.1, 1.5], n_samples=3)
    every = jax.jit(
        lambda key: amsjax.simulate(key, RELAXING, 2.0, times=np.arange(40) / 20, n_samples=2)
    )
    np.testing.assert_allclose(every(KEY)[:, [0, 2, 30]], few[:2], rtol=1e-5)


@pytest.mark.parametrize("size", [(), (20_000,)], ids=["small", "large"])
def test_substeps_have_their_own_time_and_noise(size):
    ramp = amsjax.Diffusion(lambda x, t: t, 1.0, dt=0.25, substeps=4)
    n_samples = 1 if size else 20_000
    ends = amsjax.simulate(KEY, ramp, jnp.zeros(size), times=[2], n_samples=n_samples).ravel()
    assert_mean(ends, 1.75)  # the sum of t dt over eight steps
    assert_mean((ends - 1.75) ** 2, 2.0)


def test_a_horizon_is_a_time_and_steps_count_looks():
    walk = amsjax.OverdampedLangevin(lambda x: 0 * x, beta=2.0, dt=0.01, substeps=10)
    problem = amsjax.Transition(walk, 0.0, in_b=lambda x, t: (t >= 0.7) & (x > 0), horizon=0.7)
    estimate = amsjax.monte_carlo(KEY, problem, n_samples=10_000)
    assert estimate.runs.steps.sum() == 70_000
    assert abs(estimate.probability - 0.5) < 4 * estimate.std_error


@pytest.mark.extended
def test_baoab_takes_one_gradient_a_step_and_samples_positions_exactly():
    calls = []

    @jax.custom_jvp
    def spring(x):
        return x**2 / 2

    @spring.defjvp
    def _(primals, tangents):
        calls.append(None)
        return primals[0] ** 2 / 2, primals[0] * tangents[0]

    dynamics = amsjax.UnderdampedLangevin(spring, beta=4.0, dt=1.0, substeps=30)
    program = jax.make_jaxpr(lambda noise: dynamics._step(noise, (0.0 * noise[0],) * 2, {}))(
        jnp.ones(30)
    )
    (loop,) = (equation for equation in program.eqns if equation.primitive.name == "scan")
    assert (len(calls), loop.params["length"]) == (2, 30)  # one before the loop, and one in it
    position, _ = amsjax.simulate(KEY, dynamics, (1.0, 0.0), times=[30], n_samples=20_000)
    assert_mean(position[:, 0] ** 2, 0.25)


def test_a_blow_up_is_an_error():
    with pytest.raises(amsjax.AmsError, match="NaN or infinite"):
        amsjax.simulate(KEY, amsjax.Diffusion(lambda x: x**3, 1.0, 0.1), 5.0, times=[0, 0.1, 10])


@pytest.mark.parametrize("times", [[], [-1], [2, 1], 3.0, [1e12]])
def test_bad_times(times):
    with pytest.raises((ValueError, TypeError), match="times"):
        amsjax.simulate(KEY, RELAXING, 2.0, times=times)


def test_other_substeps_are_another_problem(tmp_path):
    def job(substeps):
        dynamics = amsjax.Diffusion(lambda x: -x, 1.0, dt=0.1, substeps=substeps)
        problem = amsjax.Transition(dynamics, 1.0, in_a=lambda x: x < 0, in_b=lambda x: x > 2)
        amsjax.monte_carlo(KEY, problem, n_samples=256, checkpoint=tmp_path / "job.npz")

    job(1)
    with pytest.raises(amsjax.AmsError, match="another problem"):
        job(2)
