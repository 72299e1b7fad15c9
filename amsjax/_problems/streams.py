"""Counter-based noise: any draw of any path can be made again from a few integers.

A stream's key is the encryption of (run number, stream number) under the user's key. That is a
bijection, so no two streams share a key, whatever thread, device or process draws from them.
Within a stream the counter is (step, component).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._xla.kernels import computed_once, indices
from amsjax._xla.special import cosine_and_sine, log_of_fraction
from amsjax._xla.threefry import FEWEST_ROUNDS, Words, threefry, threefry_once

# Paths have stream numbers from 0 up. This one serves a run's choices, such as its parents.
CHOICES = -1
OPERATIONS_PER_NORMAL = 60
_GOLDEN = np.uint32(0x9E3779B9)
_SIDE = 0x51DE51DE  # far from any number that a user folds into a key
_START = np.uint32(0xFFFFFFFF)  # the component that seeds a random start
_SECOND_HALF = np.uint32(0x80000000)  # marks the extra 64 bits that a float64 pair takes


def root_key(key: Any) -> Any:
    """The two words of a typed or legacy JAX key."""
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not typed and dtype != np.uint32:
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), not {key!r}.")
    if key.ndim != (0 if typed else 1):
        raise ValueError(f"key must be one key, not an array {key.shape}. Use jax.vmap for many.")
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def side_key(key: Any) -> Array:
    """A key for a method's second job, whose streams are independent of those of `key`."""
    return jax.random.fold_in(jax.random.wrap_key_data(root_key(key), impl="threefry2x32"), _SIDE)


def stream_key(root: Array, run: Array, stream: Any) -> Words:
    """The key of one stream of one run."""
    return threefry((root[0], root[1]), run, jnp.asarray(stream, jnp.int32))


def stored_stream_key(root: Array, run: Array, stream: Array) -> Words:
    """The same key, computed once however many draws read it."""
    return computed_once(threefry_once((root[0], root[1]), run, stream))


def step_key(stream: Words, step: Array) -> Words:
    """The key that a user's own step function receives."""
    return computed_once(threefry_once(stream, step, 0))


def plain_step_key(stream: Words, step: Array) -> Words:
    """A key for a step that only draws from it with `jax.random`, which hashes it anyway."""
    step = step.astype(jnp.uint32)
    return stream[0] + step * _GOLDEN, stream[1] + step


def start_key(stream: Words) -> Words:
    """The key that a random start receives."""
    return threefry(stream, 0, _START)


def as_jax_key(first: Array, second: Array) -> Array:
    """Two words as a typed key for `jax.random`."""
    return jax.random.wrap_key_data(jnp.stack([first, second], axis=-1), impl="threefry2x32")


def index_below(word: Array, size: int) -> tuple[Array, Array]:
    """An exactly uniform index below `size`, and whether the word was fit to give one."""
    last_fit = np.uint32(2**32 // size * size - 1)
    return lax.rem(word, np.uint32(size)).astype(jnp.int32), word <= last_fit


def wide_index_below(words: Words, size: Array) -> Array:
    """An index below a traced `size`, uniform to within size / 2⁶⁴.

    It is the whole part of size × (a 64-bit fraction), in 32-bit arithmetic.
    """
    size = size.astype(jnp.uint32)
    low = words[0] * size
    carry = low + _high_product(words[1], size) < low
    return (_high_product(words[0], size) + carry).astype(jnp.int32)


def _high_product(a: Array, b: Array) -> Array:
    a_high, a_low, b_high, b_low = a >> 16, a & 0xFFFF, b >> 16, b & 0xFFFF
    middle = a_high * b_low + (a_low * b_low >> 16)
    return a_high * b_high + (middle >> 16) + ((a_low * b_high + (middle & 0xFFFF)) >> 16)


def _to_float(bits: Array, dtype: Any) -> Array:
    """Up to 31 bits as a float: before AVX-512, only signed conversion is a vector instruction."""
    return bits.astype(jnp.int32).astype(dtype)


def uniform(words: Words, dtype: Any) -> Array:
    """A uniform number in (0, 1], dense near zero."""
    return (
        _to_float(words[0] >> 1, dtype) + (_to_float(words[1] >> 1, dtype) + 0.5) * 2.0**-31
    ) * 2.0**-31


def normal_pair(stream: Words, position: Any, component: Any, dtype: Any) -> Array:
    """Two independent standard normals, by Box–Muller, as the parts of a complex number.

    The radius takes 39 bits in float32 and 62 in float64, so the tails reach 7.4 and 9.3 standard
    deviations. Those of `jax.random.normal` end near 5.4 in float32.
    """
    first, second = threefry_once(stream, position, component, FEWEST_ROUNDS)
    if dtype == jnp.float64:
        more = threefry_once(
            stream, position, jnp.asarray(component).astype(jnp.uint32) | _SECOND_HALF
        )
        height, turn = uniform((first, second), dtype), uniform(more, dtype)
    else:
        fine = (_to_float(second & 0xFF, jnp.float32) + 0.5) * 2.0**-39
        height = _to_float(first >> 1, jnp.float32) * 2.0**-31 + fine
        turn = (_to_float(second >> 8, jnp.float32) + 0.5) * 2.0**-24
    # Stored, as a CPU overlaps the trips of two short loops better than those of a long one.
    radius = jnp.sqrt(computed_once(-2 * log_of_fraction(height)))
    radius = jnp.where(first & 1 == 0, radius, -radius)  # the other half of the circle
    cosine, sine = cosine_and_sine((turn - 0.5) * math.pi)
    return lax.complex(radius * cosine, radius * sine)


def normals_of_key(key: Array, position: Array, size: int, dtype: Any) -> Array:
    """The `size` standard normals at one position of the stream that a step's key opens."""
    first, second = jax.random.key_data(key)
    both = normal_pair((first, second), position, indices((size + 1) // 2), dtype)
    return jnp.concatenate([both.real, both.imag])[:size]


def draw_one(states: Any, key: Array) -> Any:
    """One of some states, whose arrays have them along the first axis."""
    which = jax.random.randint(key, (), 0, len(jax.tree.leaves(states)[0]))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[which], states)
