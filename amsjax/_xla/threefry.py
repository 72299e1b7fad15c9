"""Threefry-2x32 with 20 rounds (Salmon et al. 2011), the generator behind `jax.random`.

JAX's own lowers to a loop on CPU, which cannot be fused with the code around it.
"""

from typing import Any

import numpy as np
from jax import Array, lax

from amsjax._xla.kernels import computed_once

Words = tuple[Array, Array]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Words, first: Any, second: Any) -> Words:
    """Encrypt the counter `(first, second)`: for one key, a bijection on 64 bits.

    The key's words and the counter's broadcast against each other.
    """
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left = lax.convert_element_type(first, np.uint32) + schedule[0]
    right = lax.convert_element_type(second, np.uint32) + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = (right << np.uint32(bits) | right >> np.uint32(32 - bits)) ^ left
        left = left + schedule[group % 3]
        right = right + (schedule[(group + 1) % 3] + np.uint32(group))
    return left, right


def threefry_once(key: Words, first: Any, second: Any) -> Words:
    """`threefry`, stored. XLA fuses one output at a time, so it would hash once for each word."""
    words = threefry(key, first, second)
    packed = computed_once(lax.complex(*(lax.bitcast_convert_type(w, np.float32) for w in words)))
    left, right = (lax.bitcast_convert_type(part, np.uint32) for part in (packed.real, packed.imag))
    return left, right
