"""JAX's optional checks, which the engine's own code would not pass, stop no method."""

import contextlib
import pickle

import chex
import jax
import jax.numpy as jnp
import pytest
from jax import random
from scipy import stats

import amsjax
from amsjax import models
from tests.compatibility import jobs
from tests.support.statistics import assert_unbiased

KEY = random.key(0)
STRICT = {
    "jax_numpy_dtype_promotion": "strict",
    "jax_numpy_rank_promotion": "raise",
    "jax_debug_nans": True,
    "jax_debug_infs": True,
    "jax_debug_key_reuse": True,
    "jax_legacy_prng_key": "error",
}
LOAD = amsjax.Exceedance(lambda x: x[0], amsjax.Independent([stats.expon(), stats.norm()]), 3.0)
FEW = {"n_replicas": 8, "n_runs": 4}


@contextlib.contextmanager
def strictly():
    """For every thread, as in a user's conftest.py."""
    before = {name: jax.config.values[name] for name in STRICT}
    try:
        for name, value in STRICT.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def test_ams_is_right_and_leaves_the_settings_as_they_were():
    with strictly():
        assert_unbiased(amsjax.ams(KEY, models.drift(8.0), n_runs=400), 3.59659e-4, resolving=0.15)
        with pytest.raises(ValueError, match="strict"):
            jnp.ones(1, int) + jnp.ones(1)


def test_public_functions_can_be_sent_to_another_process():
    assert pickle.loads(pickle.dumps(amsjax.ams)) is amsjax.ams


def traced_summary(method, problem, **options):
    def summary(key):
        estimate = method(key, problem, **options)
        return estimate.probability, estimate.log_probability, estimate.std_error

    return jax.jit(summary)(KEY)


def static_summary(estimate):
    return estimate.probability, estimate.failure_samples


def learned_level():
    problem = amsjax.load_coordinate(jobs.FOLDER / "coordinate.npz", models.allen_cahn(10.0))
    return problem.coordinate(jnp.array([-0.5, -0.4]))


CALLS = {
    "fixed_effort": lambda: jobs.fixed_effort(KEY).probability,
    "transition_time": lambda: jobs.mean_time(KEY).mean_time,
    "subset_simulation": lambda: static_summary(amsjax.subset_simulation(KEY, LOAD, n_runs=2)),
    "ams under jit": lambda: traced_summary(amsjax.ams, models.bichannel(3.0), **FEW),
    "monte_carlo under jit": lambda: traced_summary(amsjax.monte_carlo, LOAD, n_samples=512),
    "a learned coordinate": learned_level,
}


@pytest.mark.extended
@pytest.mark.parametrize("name", CALLS)
def test_the_result_is_the_same(name):
    with strictly():
        strict = CALLS[name]()
    chex.assert_trees_all_equal(strict, CALLS[name]())
