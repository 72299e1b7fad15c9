"""Multiples of a float that are rounded as the same multiples of its decimal would be.

30 × 0.01 is not 0.3 in floats, because 0.01 is rounded before it is multiplied. Here the part
that was rounded off is found again, inside the program so that the number may be traced.
"""

import functools
import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LARGEST_DENOMINATOR = 10_000  # of a unit fraction, such as 1/60


@jax.jit
def decimal_multiple(count: Array, unit: Array) -> Array:
    """`count` × the short decimal or unit fraction that `unit` stands for, rounded once."""
    product, error = _exact_product(count.astype(unit.dtype), unit)
    return product + (error + count.astype(unit.dtype) * _rounded_off(unit))


def _rounded_off(unit: Array) -> Array:
    """What `unit` lacks to be a unit fraction or a short decimal; 0 if it is neither."""
    exponent = _bits(unit) >> np.array(np.finfo(unit.dtype).nmant, _bits(unit).dtype)
    scale, scale_error = (
        lax.bitcast_convert_type(
            lax.dynamic_index_in_dim(column, exponent.astype(jnp.int32), keepdims=False), unit.dtype
        )
        for column in _powers_of_ten(np.dtype(unit.dtype))
    )
    denominator = jnp.clip(jnp.round(1 / unit), 1, _LARGEST_DENOMINATOR)
    lacking = jnp.zeros_like(unit)
    for factor, factor_error in ((scale, scale_error), (denominator, 0)):
        product, error = _exact_product(unit, factor)
        gap = ((jnp.round(product) - product) - (error + unit * factor_error)) / factor
        lacking = jnp.where(unit + gap == unit, gap, lacking)
    return lacking


@functools.cache
def _powers_of_ten(dtype: np.dtype) -> np.ndarray:
    """For each binary exponent, the power that makes a short decimal whole, as two floats' bits."""
    kind = np.finfo(dtype)
    table = np.ones((2, 2 * kind.maxexp), dtype)
    for field in range(table.shape[1]):
        power = math.floor((kind.nmant - 4 + kind.maxexp - field) * math.log10(2))
        exact = Fraction(10) ** min(power, math.floor(math.log10(kind.max)))
        table[0, field] = float(exact)
        table[1, field] = float(exact - Fraction(float(table[0, field])))
    return table.view(f"uint{kind.bits}")


def _exact_product(a: Array, b: Array) -> tuple[Array, Array]:
    """a × b as a large part and a small one. Each product of halves is exact, fused or not."""
    (a_high, a_low), (b_high, b_low) = _halves(a), _halves(b)
    large, middle = a_high * b_high, a_high * b_low + a_low * b_high
    product = large + middle
    return product, (middle - (product - large)) + a_low * b_low


def _halves(x: Array) -> tuple[Array, Array]:
    bits = _bits(x)
    half = np.array(np.finfo(x.dtype).nmant // 2 + 1, bits.dtype)
    one = np.ones((), bits.dtype)
    high = lax.bitcast_convert_type((bits + (one << half - one)) >> half << half, x.dtype)
    return high, x - high


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.dtype(f"uint{8 * x.dtype.itemsize}"))
