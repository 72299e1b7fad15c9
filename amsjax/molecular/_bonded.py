"""Bonds, angles and torsions: each gives its energies, and its slopes in its own vectors.

XLA:CPU calls the C library for trigonometry, one entry at a time, so there is none here.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._xla.kernels import computed_once
from amsjax.molecular._tables import Springs, Torsions
from amsjax.molecular._vectors import column, cross, dot

Terms = tuple[Array, list[Array]]


def bonds(table: Springs, bond: Array) -> Terms:
    square = dot(bond, bond)
    inverse = lax.rsqrt(square)
    stretch, stiffness = square * inverse - column(table.rest, bond), column(table.stiffness, bond)
    return stiffness * stretch**2 / 2, [computed_once(stiffness * stretch * inverse) * bond]


def angles(table: Springs, first: Array, second: Array) -> Terms:
    """Both arms begin at the middle atom."""
    over_first, over_second = (computed_once(lax.rsqrt(dot(arm, arm))) for arm in (first, second))
    cosine = computed_once(dot(first, second) * over_first * over_second)
    size = jnp.abs(cosine)
    gap = jnp.maximum(1 - size, jnp.finfo(cosine.dtype).eps ** 2)
    acute = jnp.sqrt(gap) * _polynomial(_arc_coefficients(cosine.dtype), size)
    rest, stiffness = column(table.rest, first), column(table.stiffness, first)
    bend = jnp.where(cosine > 0, acute - rest, column(np.pi - table.rest, first) - acute)
    slope = computed_once(-stiffness * bend * lax.rsqrt(gap * (1 + size)))  # in the cosine
    across, along = slope * over_first * over_second, slope * cosine
    return stiffness * bend**2 / 2, [
        across * second - along * over_first**2 * first,
        across * first - along * over_second**2 * second,
    ]


def torsions(table: Torsions, first: Array, axis: Array, last: Array) -> Terms:
    near, far = computed_once(cross(first, axis)), computed_once(cross(axis, last))
    over_near, over_far, over_axis = (
        computed_once(lax.rsqrt(dot(v, v))) for v in (near, far, axis)
    )
    cosine = computed_once(dot(near, far) * over_near * over_far)
    sine = computed_once(dot(first, far) * over_near * over_far / over_axis)
    energy, slope = column(table.cosines[0], axis), jnp.zeros((), axis.dtype)
    cos_n, sin_n = cosine, sine
    for n in range(1, len(table.cosines)):
        a, b = column(table.cosines[n], axis), column(table.sines[n], axis)
        energy, slope = energy + a * cos_n + b * sin_n, slope + n * (b * cos_n - a * sin_n)
        cos_n, sin_n = cos_n * cosine - sin_n * sine, sin_n * cosine + cos_n * sine
    slope = computed_once(slope / over_axis)
    on_first, on_last = slope * over_near**2 * near, slope * over_far**2 * far
    lean_first, lean_last = (computed_once(dot(v, axis) * over_axis**2) for v in (first, last))
    return energy, [on_first, -lean_first * on_first - lean_last * on_last, on_last]


def _polynomial(coefficients: list[float], x: Array) -> Any:
    total: Any = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * (2 * x - 1) + coefficient
    return total


@functools.cache
def _arc_coefficients(dtype: np.dtype) -> list[float]:
    """Of arccos(x) / √(1 − x) on [0, 1] in powers of 2x − 1, good to rounding."""
    degree = 17 if dtype == np.float64 else 8

    def ratio(u: np.ndarray) -> np.ndarray:
        half_sine = np.sqrt(1 - u) / 2
        return 2**0.5 * np.arcsin(half_sine) / half_sine

    fit = np.polynomial.Chebyshev.interpolate(ratio, degree)
    return fit.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()
