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
from tests.support.statistics import assert_unbiased

SIGMA = 0.5  # the drift model at beta = 8


@pytest.mark.parametrize(
    "diffusion",
    [SIGMA, lambda x: SIGMA, lambda x: jnp.full(1, SIGMA), np.array([[0.3, 0.0, -0.4]])],
    ids=["number", "scalar function", "diagonal", "matrix"],
)
def test_every_form_of_diffusion(diffusion):
    dynamics = amsjax.Diffusion(lambda x: -1.0, diffusion, dt=0.1)
    estimate = amsjax.ams(KEY, dataclasses.replace(models.drift(), dynamics=dynamics), n_runs=2000)
    assert_unbiased(estimate, quadrature.drift(8).probability(1.0), resolving=0.05)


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
