"""Special functions in float32 or float64, in forms that XLA:CPU turns into vector code."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

# Giles, "Approximating the erfinv function": the single-precision fit, which XLA uses too.
_ERF_INV_CENTRE = (
    *(2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087),
    *(-0.00125372503, -0.00417768164, 0.246640727, 1.50140941),
)
_ERF_INV_TAIL = (
    *(-0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773),
    *(-0.0076224613, 0.00943887047, 1.00167406, 2.83297682),
)


def _polynomial(coefficients: Sequence[float], x: Array) -> Any:
    return functools.reduce(lambda total, term: total * x + term, coefficients)  # type: ignore[arg-type, return-value]


def erf_inv(x: Array) -> Array:
    """In float32. XLA's own selects each coefficient, which JAX 0.10 compiles to branches."""
    w = -jnp.log((1 - x) * (1 + x))
    centre, tail = (
        _polynomial(_ERF_INV_CENTRE, w - 2.5),
        _polynomial(_ERF_INV_TAIL, jnp.sqrt(w) - 3),
    )
    return x * jnp.where(jnp.abs(x) == 1, jnp.inf, jnp.where(w < 5, centre, tail))


def cosine_and_sine(angle: Array) -> tuple[Array, Array]:
    """Taylor series on [−π/2, π/2], good to rounding. XLA:CPU calls libm entry by entry."""

    def series(highest: int) -> Any:
        terms = [(-1) ** (power // 2) / math.factorial(power) for power in range(highest, -1, -2)]
        return _polynomial(terms, angle * angle)

    degree = 22 if angle.dtype == jnp.float64 else 12
    return series(degree), angle * series(degree - 1)
