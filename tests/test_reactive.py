import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import amsjax
from amsjax import models
from tests.support.problems import KEY, ruin


@pytest.mark.parametrize(
    ("n", "k"), [pytest.param(20, 1, marks=pytest.mark.slow), (20, 6), (200, 128)]
)
@pytest.mark.extended
def test_paths_are_the_very_paths_that_the_runs_made(n, k):
    """An integral along each returned path must equal the one accumulated during the run."""
    watch = {"sum": amsjax.Observable.integral(lambda x: x[0] * x[1])}
    paths = amsjax.reactive_paths(
        KEY, models.allen_cahn(20), n_replicas=n, k=k, n_runs=6, observables=watch
    )
    assert np.exp(paths.log_weights).sum() == pytest.approx(paths.estimate.probability)
    sums = [0.05 * np.prod(states[:-1], axis=1).sum() for states in paths.states]
    assert paths.weights @ sums == pytest.approx(
        paths.estimate.observables["sum"].given_b.value, 1e-5
    )
    for states, steps in zip(paths.states, paths.steps, strict=True):
        chex.assert_shape(states, (steps + 1, 2))
        np.testing.assert_allclose(states[0], -0.9)
        np.testing.assert_array_equal(np.flatnonzero(np.hypot(*(states - 1).T) < 0.05), [steps])


@pytest.mark.extended
def test_ancestors_strides_and_pytrees():
    def step(key, state):
        return {**state, "x": state["x"] + jnp.where(jax.random.bernoulli(key, 0.35), 1, -1)}

    problem = amsjax.Transition(
        dynamics=amsjax.MarkovChain(step),
        start=lambda key: {"x": 1, "mark": jax.random.uniform(key, (40,))},
        coordinate=lambda state: state["x"],
        in_a=lambda state: state["x"] == 0,
        z_max=9,
    )
    every, some = (amsjax.reactive_paths(KEY, problem, n_runs=3, stride=s) for s in (1, 4))
    marks = [states["mark"][0, 0] for states in every.states]
    families = list(zip(every.run, every.ancestor, strict=True))
    assert len(set(marks)) == len(set(families)) == len(set(zip(marks, families, strict=True)))
    assert len(set(families)) < len(every) / 4
    for whole, thinned in zip(every.states, some.states, strict=True):
        assert (np.abs(np.diff(whole["x"])) == 1).all()
        np.testing.assert_array_equal(thinned["x"], [*whole["x"][:-1:4], 10])


@pytest.mark.extended
def test_a_path_that_does_not_fit_is_reported_and_never_cut():
    with pytest.warns(UserWarning, match="did not fit.*Raise max_bytes"):
        paths = amsjax.reactive_paths(KEY, ruin(), n_runs=2, max_bytes=4000)
    kept = [states for states in paths.states if states is not None]
    assert 0 < len(kept) == len(paths) - len(paths.omitted) < len(paths)
    assert sum(states.nbytes for states in kept) <= 4000
    assert all(states[-1] == 12 for states in kept)
    assert "omitted" in str(paths)


@pytest.mark.slow
@pytest.mark.parametrize(("start", "count"), [(0, 0), (12, 200)])
def test_a_start_in_a_or_in_b(start, count):
    problem = dataclasses.replace(ruin(), start=np.int32(start))
    paths = amsjax.reactive_paths(KEY, problem, n_runs=2)
    assert [list(states) for states in paths.states] == [[12]] * count


@pytest.mark.extended
@pytest.mark.parametrize("size", [3, 200])
def test_a_random_start_is_made_again_to_the_last_bit(size):
    """The map is chaotic, so any other rounding of a start leads elsewhere."""
    mixing = np.random.default_rng(0).normal(size=(size, size)).astype(np.float32)

    def start(key):
        normals = jax.random.normal(key, (size,))
        return jax.nn.sigmoid((mixing * normals).sum(axis=1) / jnp.sqrt(jnp.sum(normals**2)))

    def step(key, x):
        return (3.95 + 0.04 * jax.random.uniform(key)) * x * (1 - x)

    problem = amsjax.Transition(
        amsjax.MarkovChain(step), start, lambda x, t: x[0] * (t >= 60), z_max=0.9, horizon=60
    )
    paths = amsjax.reactive_paths(KEY, problem, n_replicas=20, n_runs=4)
    assert len(paths) > 5
    assert all(len(states) == 61 and states[-1, 0] > 0.9 for states in paths.states)
