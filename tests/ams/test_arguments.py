"""Bad arguments are refused by name, before anything is compiled."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import amsjax
from amsjax import MarkovChain, OverdampedLangevin, models
from tests.support.problems import KEY

DRIFT = models.drift()
KEYS = jax.random.split(KEY)


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"k": 100}, ValueError, "k must be below n_replicas"),
        ({"k": 0}, ValueError, "k must be at least 1"),
        ({"n_replicas": 1}, ValueError, "n_replicas must be at least 2"),
        ({"n_replicas": 2.5}, TypeError, "n_replicas must be a whole number"),
        ({"n_replicas": 10**10}, ValueError, "n_replicas must be at most"),
        ({"n_runs": 0}, ValueError, "n_runs"),
        ({"n_runs": True}, TypeError, "n_runs"),
        ({"max_steps": -1}, ValueError, "max_steps"),
        ({"threads": 0}, ValueError, "threads"),
        ({"replicas": 5}, TypeError, "unexpected keyword argument 'replicas'"),
        ({"n_replicas": 10**8, "lanes": 2**20}, ValueError, "GB of memory.*Lower n_replicas"),
        ({"key": 0}, TypeError, "key must be a JAX key"),
        ({"key": KEYS}, ValueError, "key must be one key"),
        ({"problem": models.drift}, TypeError, "problem must be a Transition"),
    ],
)
def test_bad_settings(compilations, settings, error, message):
    with pytest.raises(error, match=message):
        amsjax.ams(**{"key": KEY, "problem": DRIFT, **settings})
    assert not compilations


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"coordinate": lambda x: x}, ValueError, r"coordinate must return a scalar.*\(1,\)"),
        ({"coordinate": lambda x: None}, TypeError, "coordinate must return a scalar"),
        ({"coordinate": lambda x: np.tanh(x[0])}, TypeError, "coordinate .*NumPy"),
        ({"coordinate": lambda x, y: x[0]}, TypeError, "coordinate has a parameter 'y'"),
        ({"coordinate": lambda x, t=0.0: x[0] - t}, TypeError, "has a default for 't'"),
        (
            {"dynamics": MarkovChain(lambda key, x: x + np.random.default_rng().normal())},
            TypeError,
            "step gives another result at each call",
        ),
        (
            {"start": {"x": 1.0}, "in_a": lambda x: x.sum() < 0},
            KeyError,
            r"potential\(\{x: float32",
        ),
        ({"in_a": lambda x: x[0] - 1}, TypeError, "in_a must return a boolean"),
        ({"in_b": lambda x: 1 < x[0] < 2}, TypeError, "in_b .*jnp.where"),
        ({"start": np.array([1])}, TypeError, "start must hold float"),
        ({"start": "left"}, TypeError, "start must be made of numbers"),
        ({"start": None}, TypeError, "start must hold at least one"),
        ({"dynamics": MarkovChain(lambda key, x: x[0])}, ValueError, "step must keep the shape"),
        ({"dynamics": MarkovChain(lambda key, x: (x, x))}, TypeError, "step must keep the struct"),
        (
            {"dynamics": MarkovChain(lambda key, x: x + 0.5), "start": np.array([1])},
            TypeError,
            "step must keep the type",
        ),
        (
            {"dynamics": MarkovChain(lambda key, x: x + np.random.default_rng(0).normal(x))},
            TypeError,
            "step .*NumPy",
        ),
        ({"dynamics": OverdampedLangevin(lambda x: x, 1, 1)}, ValueError, "potential must return"),
        (
            {"dynamics": OverdampedLangevin(lambda x: math.exp(x[0]), 1, 1)},
            TypeError,
            "potential .*jax.numpy",
        ),
        (
            {"dynamics": amsjax.Diffusion(lambda x: jnp.tile(x, 2), 1.0, 1)},
            ValueError,
            "drift must keep the shape",
        ),
    ],
)
def test_bad_functions(compilations, changes, error, message):
    with pytest.raises(error, match=message):
        amsjax.ams(KEY, dataclasses.replace(DRIFT, **changes))
    assert not compilations


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: OverdampedLangevin(jnp.sum, beta=1, dt=0), ValueError, "dt must be positive"),
        (lambda: OverdampedLangevin(jnp.sum, beta=-1, dt=1), ValueError, "beta must be positive"),
        (lambda: OverdampedLangevin(jnp.sum, math.nan, 1), ValueError, "beta must be finite"),
        (lambda: OverdampedLangevin(jnp.sum, [1, 2], 1), TypeError, "beta must be one real"),
        (lambda: amsjax.Diffusion(jnp.sin, 1, dt=-0.1), ValueError, "dt must be positive"),
        (lambda: MarkovChain(3), TypeError, "step must be a function"),
        (lambda: dataclasses.replace(DRIFT, dynamics=jnp.sin), TypeError, "MarkovChain"),
        (lambda: dataclasses.replace(DRIFT, z_max=math.inf), ValueError, "z_max must be finite"),
        (lambda: models.bichannel(coordinate="x"), ValueError, "coordinate must be one of from_a"),
    ],
)
def test_bad_problems(build, error, message):
    with pytest.raises(error, match=message):
        build()
