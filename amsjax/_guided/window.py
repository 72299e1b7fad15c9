"""The weight window: how many copies a path becomes.

A path's *merit* is log(weight) + guide, the log of what it is expected to bring to B. One whose
merit is c times the target becomes ⌊c + U⌋ copies, each with 1/c of its weight. The mean is the
same for any c that depends on the past alone.
"""

import math

import jax.numpy as jnp
from jax import Array

_TOLERANCE = math.log(2)  # within this of the target, a path is left alone
# No path is sure to be dropped, whatever the guide says.
_WIDEST_CHANGE = math.log(64)


def log_multiplier(merit: Array, height: Array, usual: Array, thinning: Array) -> Array:
    """log c, given the `usual` merit of paths near the start.

    Paths that have climbed far are costly and nearly safe, so the target rises by `thinning` on the
    way to B.
    """
    climbed = jnp.clip((height - usual) / jnp.maximum(-usual, 1), 0, 1)
    excess = merit - usual - jnp.log(thinning) * climbed
    excess = jnp.clip(excess, -_WIDEST_CHANGE, _WIDEST_CHANGE)
    return jnp.where(jnp.abs(excess) > _TOLERANCE, excess, 0)


def copies(log_multiplier: Array, word: Array) -> Array:
    """⌊c + U⌋, with U from 32 random bits."""
    mean = jnp.exp(log_multiplier)
    whole, uniform = jnp.floor(mean), (word >> 8).astype(jnp.int32).astype(mean.dtype) * 2.0**-24
    return whole.astype(jnp.int32) + (uniform < mean - whole)
