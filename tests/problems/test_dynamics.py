import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import amsjax
from amsjax import models
from tests.support import quadrature
from tests.support.problems import KEY
from tests.support.statistics import assert_meets, assert_unbiased

SIGMA = 0.5  # the drift model at beta = 8


@pytest.mark.parametrize(
    "diffusion",
    [SIGMA, lambda x: SIGMA, lambda x: jnp.full(1, SIGMA), np.array([[0.3, 0.0, -0.4]])],
    ids=["number", "scalar function", "diagonal", "matrix"],
)
@pytest.mark.extended
def test_every_form_of_diffusion(diffusion):
    dynamics = amsjax.Diffusion(lambda x: -1.0, diffusion, dt=0.1)
    estimate = amsjax.ams(KEY, dataclasses.replace(models.drift(), dynamics=dynamics), n_runs=2000)
    assert_unbiased(estimate, quadrature.drift(8).probability(1.0), resolving=0.05)


@pytest.mark.slow
def test_a_diffusion_that_depends_on_the_state():
    chain = quadrature.drift(8)
    chain.kernel = lambda x: (
        stats.norm.pdf(chain.points, np.c_[x] - 0.1, spread(np.c_[x])) * chain.weights
    )
    chain.escape = lambda x: stats.norm.sf(1.9, x - 0.1, spread(x))

    def spread(x):
        return np.sqrt(0.1) * (0.3 + 0.2 * x)

    dynamics = amsjax.Diffusion(lambda x: -jnp.ones(1), lambda x: 0.3 + 0.2 * x, dt=0.1)
    estimate = amsjax.ams(KEY, dataclasses.replace(models.drift(), dynamics=dynamics), n_runs=2000)
    assert_unbiased(estimate, chain.probability(1.0), resolving=0.05)


@pytest.mark.parametrize("size", [2, 63])
@pytest.mark.extended
def test_every_entry_of_a_pytree_gets_noise_of_its_own(size):
    """The mean of d independent drifts, each at inverse temperature 8/d, is the drift at 8."""

    def mean(state):
        return (state["one"] + state["many"].sum()) / (size + 1)

    problem = amsjax.Transition(
        dynamics=amsjax.OverdampedLangevin(lambda s: (size + 1) * mean(s), 8 / (size + 1), 0.1),
        start={"one": 1.0, "many": jnp.ones(size)},
        coordinate=mean,
        in_a=lambda state: mean(state) < 0.1,
        in_b=lambda state: mean(state) > 1.9,
        z_max=1.89,
    )
    estimate = amsjax.ams(KEY, problem, n_runs=512)
    assert_unbiased(estimate, quadrature.drift(8).probability(1.0), resolving=0.11)


def test_a_problem_is_a_frozen_pytree_of_its_numbers():
    problem = models.allen_cahn(beta=40, gamma=0.5)
    leaves, tree = jax.tree.flatten(problem)
    assert [leaf for leaf in leaves if np.ndim(leaf) == 0] == [0.5, 40, 0.05, 0.9]
    assert jax.tree.unflatten(tree, leaves).coordinate is problem.coordinate
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.z_max = 0


@pytest.mark.extended
def test_underdamped_langevin_obeys_equipartition():
    """In a harmonic well, BAOAB has E[k x²] = 1/β exactly and E[m v²] = (1 − dt² k / 4m)/β."""
    mass, stiffness, dt = np.array([1.0, 4.0]), 3.0, 0.2
    problem = amsjax.Transition(
        dynamics=amsjax.UnderdampedLangevin(lambda x: stiffness * x @ x / 2, 2.0, dt, 1.5, mass),
        start=(jnp.zeros(2), jnp.zeros(2)),
        coordinate=lambda state: 0.0,
        z_max=1,
        horizon=30,
    )
    energies = amsjax.Observable(
        jnp.zeros(4), lambda _, s: jnp.concatenate([stiffness * s[0] ** 2, mass * s[1] ** 2])
    )
    mean = (
        amsjax.ams(KEY, problem, n_runs=2000, observables={"e": energies}).observables["e"].overall
    )
    exact = np.concatenate([[1, 1], 1 - dt**2 * stiffness / (4 * mass)]) / 2
    for value, error, expected in zip(mean.value, mean.std_error, exact, strict=True):
        assert_meets(value, error, expected, resolving=0.015)


@pytest.mark.extended
def test_underdamped_langevin_against_direct_simulation_in_numpy():
    beta, dt, friction, mass, n = 4.0, 0.05, 0.8, 2.0, 400_000
    rng = np.random.default_rng(0)
    x, v, hits = np.full(n, -0.9), np.full(n, 0.5), 0
    decay = np.exp(-friction * dt)
    while len(x):
        v = v - dt / 2 * 4 * x * (x * x - 1) / mass
        x = x + dt / 2 * v
        v = decay * v + np.sqrt((1 - decay**2) / beta / mass) * rng.standard_normal(len(x))
        x = x + dt / 2 * v
        v = v - dt / 2 * 4 * x * (x * x - 1) / mass
        hits += np.sum(x > 1)
        x, v = x[abs(x) <= 1], v[abs(x) <= 1]

    problem = amsjax.Transition(
        dynamics=amsjax.UnderdampedLangevin(lambda x: (x * x - 1) ** 2, beta, dt, friction, mass),
        start=(-0.9, 0.5),
        coordinate=lambda state: state[0],
        in_a=lambda state: state[0] < -1,
        z_max=1,
    )
    estimate = amsjax.ams(KEY, problem, n_runs=3000)
    error = np.hypot(estimate.std_error, np.sqrt(hits) / n)
    assert_meets(estimate.probability, error, hits / n, resolving=0.12)
