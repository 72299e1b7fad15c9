"""A step that only draws normals takes the engine's own, and any other keeps its key."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random

import amsjax
from amsjax._lanes.chain import trace_chain
from amsjax._lanes.rules import RULES


def chain_of(step):
    problem = amsjax.Transition(
        amsjax.MarkovChain(step), np.zeros(2, np.float32), in_b=jnp.any, horizon=3
    )
    return trace_chain(problem, RULES)


def in_two_parts(key, x):
    first, second = random.split(key)
    return (
        x
        + 10 * random.normal(first)
        + jax.jit(lambda k: random.normal(random.fold_in(k, 1), (2,)))(second)
    )


def test_each_draw_gets_normals_of_its_own():
    chain = chain_of(in_two_parts)
    assert chain.layout.normals.shape == (3,)
    x, _ = chain.functions["step"](
        jnp.float32([[1, 2, 3]]), jnp.float32([[100, 200]]), jnp.int32([0]), jnp.array([True])
    )
    np.testing.assert_array_equal(x, [[112, 213]])


@pytest.mark.parametrize(
    "step",
    [
        lambda key, x: x + random.normal(key) - random.normal(key, (2,)),
        lambda key, x: (
            x + random.normal(random.split(key)[1]) - random.normal(random.fold_in(key, 1))
        ),
        lambda key, x: x + random.normal(key) * random.uniform(random.fold_in(key, 1)),
        lambda key, x: x + random.normal(random.fold_in(key, x[0].astype(int))),
        lambda key, x: x + jax.vmap(random.normal)(random.split(key)),
        lambda key, x: x + random.normal(key, dtype=jnp.bfloat16),
        lambda key, x: x + random.normal(random.key(3)),
        lambda key, x: x + jax.jit(lambda k: 2 * random.laplace(k))(key),
    ],
)
def test_any_other_use_keeps_the_key(step):
    assert chain_of(step).layout.normals is None
