"""Short Fourier transforms, written out. XLA:CPU plans its own afresh at each call, in scalar code.

The signal is laid out as a matrix and transformed along each side in turn (Bailey's four steps),
so that every pass works on whole rows.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._xla.kernels import computed_once

_SHORTEST, _LONGEST = 2**7, 2**12
_RADICES = (4, 2, 3, 5, 7)

_Parts = tuple[Array, Array]  # real and imaginary


def written_out(equation: Any) -> Callable[[Array], list[Array]] | None:
    """What stands in for an `fft` equation, if it is of one signal of a fitting length."""
    n, kind = equation.params["fft_lengths"][0], equation.params["fft_type"]
    if equation.invars[0].aval.ndim > 1 or not _SHORTEST <= n <= _LONGEST or not _radices(n):
        return None

    def transform(x: Array) -> list[Array]:
        if kind == lax.FftType.IRFFT:  # each wave stands for its mirror image too
            weights = np.where(2 * np.arange(len(x)) % n == 0, 1, 2) / n
            parts = [jnp.pad(p * weights.astype(p.dtype), (0, n - len(x))) for p in _parts(x)]
            return [_transform(parts[1], parts[0])[1]]
        if kind == lax.FftType.IFFT:  # swapping the parts reverses the direction
            imaginary, real = _transform(*_parts(x)[::-1])
            return [lax.complex(real / n, imaginary / n)]
        return [lax.complex(*_transform(*_parts(x)))[: equation.outvars[0].aval.size]]

    return transform


def _parts(x: Array) -> _Parts:
    return jnp.real(x), jnp.imag(x)


def _radices(n: int) -> list[int]:
    """Small factors whose product is n; none if there are no such."""
    found: list[int] = []
    for radix in _RADICES:
        while n % radix == 0:
            found, n = [*found, radix], n // radix
    return found if n == 1 else []


def _transform(real: Array, imaginary: Array) -> _Parts:
    n = len(real)
    height = next(h for h in range(math.isqrt(n), 0, -1) if n % h == 0)
    x = _down_the_columns([part.reshape(height, -1) for part in computed_once((real, imaginary))])
    x = _times(x, np.outer(np.arange(height), np.arange(n // height)) / n)
    x = _down_the_columns([part.T for part in computed_once(x)])
    return x[0].ravel(), x[1].ravel()


def _down_the_columns(x: Any) -> _Parts:
    """By Stockham's passes, which need no reordering. Only loops over two axes vectorise well."""
    shape = x[0].shape
    length = shape[0]
    for radix in _radices(length):
        whole = computed_once(tuple(part.reshape(length, -1) for part in x))
        blocks = list(zip(*(jnp.split(part, radix) for part in whole), strict=True))
        turns = np.arange(length).reshape(radix, -1, 1) / length
        waves = computed_once([_sum(map(_times, blocks, w * turns)) for w in range(radix)])
        x = computed_once([jnp.concatenate(parts, 1) for parts in zip(*waves, strict=True)])
        length //= radix
    return computed_once((x[0].reshape(shape), x[1].reshape(shape)))


def _sum(terms: Iterable[_Parts]) -> list[Any]:
    return [sum(parts) for parts in zip(*terms, strict=True)]


def _times(x: Any, turns: np.ndarray) -> _Parts:
    """Times exp(−2πi × turns)."""
    cosine, sine = (f(2 * np.pi * (turns % 1)).astype(x[0].dtype) for f in (np.cos, np.sin))
    return x[0] * cosine + x[1] * sine, x[1] * cosine - x[0] * sine
