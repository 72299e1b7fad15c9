import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from amsjax import (
    Exceedance,
    Formula,
    Independent,
    Sampler,
    StandardNormal,
    count_models,
    last_particle,
    models,
    monte_carlo,
    quantile,
    subset_simulation,
)

KEY = jax.random.key(0)
PLANE = StandardNormal(2)
PROBLEM = Exceedance(jnp.sum, PLANE, 3.0)


def scored(score, inputs=PLANE):
    return last_particle(KEY, Exceedance(score, inputs, 1.0))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: StandardNormal(0), "dim must be at least 1"),
        (lambda: Independent(stats.norm()), "takes a list"),
        (lambda: Independent([]), "at least one"),
        (lambda: Independent({"a": stats.norm(), "b": "3"}), r"\['b'\] must be a number or"),
        (lambda: Independent({1: stats.norm()}), "must be names"),
        (lambda: Independent([stats.gamma]), "distribution with its parameters"),
        (lambda: Independent([stats.norm(0, -1)]), "invalid parameters"),
        (lambda: Independent([stats.norm([0, 1])]), "arrays as parameters"),
        (lambda: scored(jnp.sum, Independent([stats.norm(1e6, 0.01)])), "too narrow for float32"),
        (lambda: Sampler(3), "sample must be a function"),
        (lambda: Exceedance(jnp.sum, 2, 1.0), "inputs must be StandardNormal"),
        (lambda: Exceedance(jnp.sum, PLANE, np.nan), "threshold must be finite"),
        (lambda: Exceedance(jnp.sum, PLANE, 1.0, inclusive="no"), "True or False"),
        (lambda: last_particle(KEY, Exceedance(jnp.sum, PLANE)), "no threshold"),
        (
            lambda: last_particle(KEY, Exceedance(jnp.sum, PLANE, 1e60)),
            "beyond the score's float32",
        ),
        (lambda: scored(lambda u: u), "score must return a scalar"),
        (lambda: scored(lambda u: np.sin(u[0])), "score hands a traced value to NumPy"),
        (lambda: scored(lambda u: u[2]), "score reads entry 2 of an array of 2"),
        (
            lambda: scored(jnp.sum, Sampler(jax.random.normal, lambda key, x: jnp.ones(2))),
            "move must keep the shape",
        ),
        (lambda: last_particle(KEY, models.drift(4)), "must be an Exceedance"),
        (lambda: monte_carlo(KEY, 3), "a Transition or an Exceedance"),
        (lambda: last_particle(0, PROBLEM), "key must be a JAX key"),
        (lambda: last_particle(KEY, PROBLEM, n_particles=1), "n_particles must be at least 2"),
        (lambda: last_particle(KEY, PROBLEM, n_moves=0), "n_moves must be at least 1"),
        (lambda: last_particle(KEY, PROBLEM, estimator="mvue"), "estimator must be one of"),
        (lambda: last_particle(KEY, PROBLEM, levels=[2, 1]), "increasing"),
        (lambda: last_particle(KEY, PROBLEM, levels=[1, 4]), "must not pass the threshold"),
        (lambda: last_particle(KEY, PROBLEM, min_log_probability=5), "negative"),
        (lambda: last_particle(KEY, PROBLEM, n_replicas=5), "unexpected keyword"),
        (lambda: subset_simulation(KEY, PROBLEM, p0=1), "p0 must lie strictly between"),
        (lambda: subset_simulation(KEY, PROBLEM, n_particles=4), "keep some particles"),
        (
            lambda: subset_simulation(KEY, Exceedance(jnp.sum, Sampler(jax.random.normal), 1)),
            "needs a Markov move",
        ),
        (lambda: quantile(KEY, PROBLEM, probability=0), "probability must lie strictly between"),
        (lambda: count_models(KEY, "a.cnf"), "read_dimacs"),
        (lambda: Formula(2, [(1, 3)]), r"literal of clauses\[0\] must be at most 2"),
        (lambda: Formula(2, [(1, 0)]), "numbered from 1"),
        (lambda: Formula(2, [1, 2]), "lists of literals"),
    ],
)
def test_a_mistake_is_named_before_any_loop_is_compiled(mistake, message, compilations):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()
    assert not [seen for seen in compilations if "pool" in str(seen)]
