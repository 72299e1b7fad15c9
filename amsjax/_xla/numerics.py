"""Sums that do not drift in float32, and order statistics without a sort."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._xla.kernels import count


class LongSum(NamedTuple):
    """A running sum held as two floats, which doubles its precision (Knuth's two-sum)."""

    high: Array
    low: Array

    @classmethod
    def zeros(cls, shape: Any, dtype: Any = jnp.float32) -> "LongSum":
        return cls(jnp.zeros(shape, dtype), jnp.zeros(shape, dtype))

    def plus(self, term: Array) -> "LongSum":
        term = term.astype(self.high.dtype) + self.low
        high = self.high + term
        absorbed = high - self.high
        return LongSum(high, (self.high - (high - absorbed)) + (term - absorbed))

    def total(self) -> Any:
        """The sum: in double precision if it has been copied to the host."""
        return widen(self.high) + widen(self.low)

    def as_count(self) -> Any:
        """A sum of whole numbers: as int64 on the host, where it is exact up to 2⁴⁸."""
        total = self.total()
        return np.rint(total).astype(np.int64) if isinstance(total, np.ndarray) else total


def widen(values: Any) -> Any:
    """Host arrays as float64 or int64; device arrays as they are."""
    if not isinstance(values, np.ndarray):
        return values
    return values.astype(np.float64 if values.dtype.kind == "f" else np.int64)


def _flip_negatives(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def to_ordered(values: Array) -> Array:
    """Integers in the same order as these floats. Their minimum vectorises; a float's does not."""
    integer = jnp.int64 if values.dtype == jnp.float64 else jnp.int32
    return _flip_negatives(lax.bitcast_convert_type(values, integer))


def from_ordered(ordered: Array) -> Array:
    """The inverse of `to_ordered`."""
    real = jnp.float64 if ordered.dtype == jnp.int64 else jnp.float32
    return lax.bitcast_convert_type(_flip_negatives(ordered), real)


def kth_lowest(values: Array, k: Any) -> Array:
    """The k-th lowest value along the last axis, counting from 1.

    Bisection over the bits takes 32 vector passes, where XLA's sort is scalar code.
    """
    ordered = to_ordered(values)
    if isinstance(k, int) and k == 1:
        return from_ordered(ordered.min(axis=-1))

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low & high) + ((low ^ high) >> 1)  # the mean, rounded down, without overflow
        enough = count(ordered <= middle[..., None]) >= k
        return jnp.where(enough, low, middle + 1), jnp.where(enough, middle, high)

    bounds = ordered.min(axis=-1), ordered.max(axis=-1)
    return from_ordered(lax.fori_loop(0, 8 * ordered.dtype.itemsize, halve, bounds)[1])
