"""A function rewritten over scalars computes what the original does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from amsjax._xla.components import ELEMENTWISE
from amsjax._xla.jaxprs import all_equations
from amsjax._xla.kernels import as_one_kernel
from amsjax._xla.special import erf_inv
from amsjax._xla.traced import trace

TABLE = np.linspace(0, 1, 1000, dtype=np.float32)
PAIRS = np.triu_indices(3, 1)


def key_of(x):
    return jax.random.wrap_key_data(lax.bitcast_convert_type(x[0], jnp.uint32))


def draws(x):
    first, second, third = jax.random.split(jax.random.fold_in(key_of(x), 7), 3)
    return (
        jax.random.normal(first, (2,)),
        jax.random.uniform(second),
        jax.random.bits(third, (), "uint8"),
    )


def unary(x):
    names = (
        "abs acos asin asinh atan atanh cbrt ceil cos cosh erf erf_inv erfc exp exp2 expm1 floor"
    )
    names += " is_finite log log1p logistic neg round rsqrt sign sin sinh sqrt square tan tanh"
    return [getattr(lax, name)(x[0, 0]) for name in names.split()]


def binary(x):
    a, b = x[0]
    i, j = (100 * x[1]).astype(jnp.int32)
    floats = (
        jnp.arccosh(a + 1),
        jnp.arctan2(a, b),
        a**b,
        a % b,
        jnp.nextafter(a, b),
        lax.clamp(0.3, a, 0.6),
    )
    return *floats, i // j, i % j, i << 2, i >> 1, i ^ j, ~i, (a > b) | (i != j)


# Each function, and whether it should come out fit for one kernel.
CASES = {
    "indexing": (lambda x: (x[1, 0], x[::-1, 1:], x.T.reshape(-1)[2:5], x[-1]), True),
    "joining": (lambda x: (jnp.stack([x[0], x[2]]), jnp.roll(x, 1, 0), jnp.pad(x[0], 1)), True),
    "reducing": (lambda x: (x.sum(0), x.prod(1), x.max(), (x > 0.5).any(0), x.mean()), True),
    "products": (lambda x: (x @ x.T, jnp.einsum("ij,ij->i", x, x), jnp.linalg.norm(x)), True),
    "updating": (lambda x: (x.at[1, 0].set(7), x.at[np.array([0, 0, 2])].add(x)), True),
    "gradient": (jax.grad(lambda x: jnp.sum((x[PAIRS[0]] - x[PAIRS[1]]) ** 4) + x[0, 1]), True),
    "custom rules": (jax.grad(lambda x: jnp.sum(jax.nn.relu(x - 0.5) * jax.nn.softplus(x))), True),
    "branches": (lambda x: lax.cond(x[0, 0] > 0.5, jnp.sin, lambda x: 2 * x[::-1], x), True),
    "lookup": (lambda x: jnp.asarray(TABLE)[(x[0, 0] * 999).astype(int)], True),
    "chosen entry": (lambda x: (x[:, 0][jnp.argmax(x[:, 1])], jnp.cumsum(x[:, 0])), True),
    "draws": (draws, True),
    "unary": (unary, True),
    "binary": (binary, True),
    "out of bounds": (lambda x: x.at[np.array([1, 9])].get(mode="fill", fill_value=3.0), None),
    "chosen update": (lambda x: x.at[(3 * x[0, 0]).astype(int), 0].add(1), False),
    "sorting": (lambda x: jnp.sort(x[:, 0]), False),
    "loop": (lambda x: lax.while_loop(lambda y: y.sum() < 9, lambda y: y * 2, x), True),
}


@pytest.mark.parametrize("name", CASES)
def test_same_values(name):
    function, fits = CASES[name]
    x = np.random.default_rng(0).uniform(0.05, 0.95, (32, 3, 2)).astype(np.float32)
    split = trace(lambda _, x: function(x), (), jax.ShapeDtypeStruct((3, 2), np.float32))
    split = split.over_components()
    assert fits is None or split.fits_one_kernel == fits

    def apply(*columns):
        return as_one_kernel(split, *columns) if split.fits_one_kernel else split(*columns)

    results = jax.jit(apply)(*x.reshape(32, 6).T)
    wholes = jax.tree.leaves(jax.jit(jax.vmap(function))(x))
    expected = [column for leaf in wholes for column in np.asarray(leaf).reshape(32, -1).T]
    assert [r.dtype for r in results] == [e.dtype for e in expected]
    np.testing.assert_allclose(np.array(results, float), np.array(expected, float), 2e-5, 1e-6)


@pytest.mark.parametrize("name", ["indexing", "reducing", "products", "gradient", "draws"])
def test_no_array_is_left(name):
    traced = trace(lambda _, x: CASES[name][0](x), (), jax.ShapeDtypeStruct((3, 2), np.float32))
    equations = all_equations(traced.over_components().program.jaxpr)
    assert {equation.primitive.name for equation in equations} <= ELEMENTWISE | {"jit"}


def test_erf_inv_in_the_centre_and_the_tails():
    x = np.concatenate([np.linspace(-1, 1, 1001), 1 - np.logspace(-7, -1, 200)]).astype(np.float32)
    np.testing.assert_allclose(erf_inv(jnp.asarray(x)), special.erfinv(x.astype(float)), 2e-6)
