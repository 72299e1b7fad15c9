"""Special functions in float32 or float64, in forms that XLA:CPU turns into vector code."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Giles, "Approximating the erfinv function": the single-precision fit, which XLA uses too.
_ERF_INV_CENTRE = (
    *(2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087),
    *(-0.00125372503, -0.00417768164, 0.246640727, 1.50140941),
)
_ERF_INV_TAIL = (
    *(-0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773),
    *(-0.0076224613, 0.00943887047, 1.00167406, 2.83297682),
)
_ROOT_OF_A_HALF = 0x3F3504F3  # as the bits of a float32


def _polynomial(coefficients: Sequence[float], x: Array) -> Any:
    """Highest power first. By Estrin's scheme, whose short chains keep a CPU's pipelines full."""
    terms: list[Any] = list(coefficients[::-1])
    while len(terms) > 1:
        pairs = itertools.zip_longest(terms[::2], terms[1::2])
        terms, x = [low if high is None else low + high * x for low, high in pairs], x * x
    return terms[0]


@jax.jit
def erf_inv(x: Array) -> Array:
    """In float32. XLA's own selects each coefficient, which JAX 0.10 compiles to branches."""
    w = -log_of_fraction((1 - x) * (1 + x))
    centre, tail = (
        _polynomial(_ERF_INV_CENTRE, w - 2.5),
        _polynomial(_ERF_INV_TAIL, jnp.sqrt(w) - 3),
    )
    outside = jnp.where(jnp.abs(x) == 1, jnp.inf, jnp.nan)
    return x * jnp.where(jnp.abs(x) < 1, jnp.where(w < 5, centre, tail), outside)


def log_of_fraction(x: Array) -> Array:
    """The log of a normal float in (0, 1], never above 0. In float32 it skips all special cases."""
    if x.dtype != jnp.float32:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int32)
    exponent = bits - _ROOT_OF_A_HALF >> 23
    small = lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32) - 1
    return small * _polynomial(_log_coefficients(), small) + exponent.astype(x.dtype) * math.log(2)


@jax.custom_jvp
def log_sigmoid(x: Array) -> Array:
    """JAX's own calls the library's log1p for each lane."""
    return jnp.minimum(x, 0) + log_of_fraction(1 / (1 + jnp.exp(-jnp.abs(x))))


log_sigmoid.defjvps(lambda tangent, _, x: tangent / (1 + jnp.exp(x)))


@functools.cache
def _log_coefficients() -> list[float]:
    """Of log(1 + u) / u from √½ − 1 to √2 − 1, good to 4e-8."""
    ends = [0.5**0.5 - 1, 2**0.5 - 1]
    fit = np.polynomial.Chebyshev.interpolate(lambda u: np.log1p(u) / u, 8, ends)
    return fit.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


def cosine_and_sine(angle: Array) -> tuple[Array, Array]:
    """Taylor series on [−π/2, π/2], good to rounding. XLA:CPU calls libm entry by entry."""

    def series(highest: int) -> Any:
        terms = [(-1) ** (power // 2) / math.factorial(power) for power in range(highest, -1, -2)]
        return _polynomial(terms, angle * angle)

    degree = 22 if angle.dtype == jnp.float64 else 12
    return series(degree), angle * series(degree - 1)
