"""Threefry-2x32 (Salmon et al. 2011), which with 20 rounds is the generator behind `jax.random`.

JAX's own lowers to a loop on CPU, which cannot be fused with the code around it.
"""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from amsjax._xla.kernels import computed_once

Words = tuple[Array, Array]

# The fewest with which Random123's authors know of no statistical flaw, BigCrush included.
FEWEST_ROUNDS = 13

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Words, first: Any, second: Any, rounds: int = 20) -> Words:
    """Encrypt the counter `(first, second)`: for one key, a bijection on 64 bits.

    The key's words and the counter's broadcast against each other.
    """
    counter = (lax.convert_element_type(word, np.uint32) for word in (first, second))
    return _rounds(*key, *counter, rounds)


@functools.partial(jax.jit, static_argnums=4, inline=True)  # traced once for each shape
def _rounds(low: Array, high: Array, left: Array, right: Array, rounds: int) -> Words:
    schedule = (low, high, low ^ high ^ _PARITY)
    left, right = left + schedule[0], right + schedule[1]
    for i in range(rounds):
        bits, group = _ROTATIONS[i % 8], i // 4 + 1
        left = left + right
        right = (right << np.uint32(bits) | right >> np.uint32(32 - bits)) ^ left
        if i % 4 == 3:
            left = left + schedule[group % 3]
            right = right + (schedule[(group + 1) % 3] + np.uint32(group))
    return left, right


def threefry_once(key: Words, first: Any, second: Any, rounds: int = 20) -> Words:
    """`threefry`, stored. XLA fuses one output at a time, so it would hash once for each word."""
    words = threefry(key, first, second, rounds)
    packed = computed_once(lax.complex(*(lax.bitcast_convert_type(w, np.float32) for w in words)))
    left, right = (lax.bitcast_convert_type(part, np.uint32) for part in (packed.real, packed.imag))
    return left, right
