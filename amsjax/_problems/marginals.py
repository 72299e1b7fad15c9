"""The map u ↦ F⁻¹(Φ(u)) from a standard normal to a scipy distribution, as a table of cubics.

scipy cannot be called from compiled code, so its quantiles are tabulated once on the host. Each
tail is computed from its own side, and kept only as far as scipy's own CDF confirms it.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from amsjax._xla.kernels import take

_CELLS_PER_UNIT = 128
_HALF = 4800  # cells on each side of u = 0: the last ends at 37.5, where Φ leaves float64
_BLOCK_ENDS = (512, 768, 1024, 1536, 2560, _HALF + 1)  # a tail that fails early costs little
_TAIL_TOLERANCE = 1e-3  # relative, on the probability beyond a node
_SHIFT_TOLERANCE = 1e-4  # on the error of a cubic, as a shift of u
_LARGEST = 1e37  # leaves room in float32


class Tables(NamedTuple):
    """The cubics of all distinct marginals, end to end."""

    coefficients: tuple[Any, ...]  # highest power first
    centres: Any  # for each input, the cell that starts at u = 0

    def transform(self, normals: Array, axis: int) -> Array:
        """The inputs that standard normals stand for. `axis` runs over the inputs."""
        position = jnp.clip(normals * _CELLS_PER_UNIT, -_HALF, _HALF - 1)
        cell = jnp.floor(position)
        centres = jnp.expand_dims(self.centres, [a for a in range(normals.ndim) if a != axis])
        coefficients = tuple(map(jnp.asarray, self.coefficients))
        value, *rest = take(coefficients, cell.astype(jnp.int32) + centres)
        for coefficient in rest:
            value = value * (position - cell) + coefficient
        return value


class Marginal(NamedTuple):
    """What is known of one table's accuracy."""

    lost_tail: float  # the probability beyond the last nodes, where the table is flat
    relative_spread: float  # the interquartile range over the median's size


def tabulate(distributions: Sequence[Any]) -> tuple[Tables, tuple[Marginal, ...]]:
    """Tables in float64. Inputs with the same law share one."""
    by_identity = {id(law): law for law in distributions}
    nodes = {identity: _nodes(law) for identity, law in by_identity.items()}
    distinct = {values.tobytes(): values for values, _ in nodes.values()}
    place = {contents: i for i, contents in enumerate(distinct)}
    centres, marginals = [], []
    for law in distributions:
        values, lost_tail = nodes[id(law)]
        centres.append((2 * place[values.tobytes()] + 1) * _HALF)
        quartile = round(0.6745 * _CELLS_PER_UNIT)
        spread = values[_HALF + quartile] - values[_HALF - quartile]
        marginals.append(
            Marginal(lost_tail, float(spread / max(abs(values[_HALF]), spread, 1e-300)))
        )
    coefficients = np.concatenate([_cubics(values) for values in distinct.values()], axis=1)
    return Tables(tuple(coefficients), np.array(centres, np.int32)), tuple(marginals)


def _nodes(law: Any) -> tuple[np.ndarray, float]:
    """The quantiles at every node, and the probability of the tails that had to be left out."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        median, slack = law.ppf(0.5), 1e-14 * (law.ppf(0.75) - law.ppf(0.25))
        lower = -_tail(lambda p: -law.ppf(p), lambda x: law.cdf(-x), -median, slack)
        upper = _tail(law.isf, law.sf, median, slack)
    lost = sum(scipy.special.ndtr(-(len(side) - 1) / _CELLS_PER_UNIT) for side in (lower, upper))
    lower, upper = (np.pad(side, (0, _HALF + 1 - len(side)), "edge") for side in (lower, upper))
    return np.concatenate([lower[:0:-1], upper]), float(lost)


def _tail(quantile: Any, beyond: Any, median: float, slack: float) -> np.ndarray:
    """The median, then quantiles outward for as long as `beyond` gives their probability back."""
    values = np.array([median], float)
    for end in _BLOCK_ENDS:
        probability = scipy.special.ndtr(-np.arange(len(values), end) / _CELLS_PER_UNIT)
        try:
            block = quantile(probability)
            rounding = 1e-12 * np.abs(block) + slack
            confirmed = (
                (np.abs(block) < _LARGEST)
                & (beyond(block - rounding) >= probability * (1 - _TAIL_TOLERANCE))
                & (beyond(block + rounding) <= probability * (1 + _TAIL_TOLERANCE))
            )
        except (ArithmeticError, RuntimeError, ValueError):  # a root finder gave up
            break
        values = np.concatenate([values, block[np.logical_and.accumulate(confirmed)]])
        if len(values) < end:
            break
    return np.maximum.accumulate(values)


def _cubics(values: np.ndarray) -> np.ndarray:
    """For each cell, the cubic through the four nearest nodes, or a line where that would ring."""
    rise = np.diff(values)
    bend = np.pad(np.diff(values, 2), 1, "edge")
    fourth = np.abs(np.pad(np.diff(values, 4), 2, "edge"))
    error = 3 / 128 * np.maximum(fourth[:-1], fourth[1:])  # the remainder of Lagrange's formula
    smooth = error < _SHIFT_TOLERANCE * _CELLS_PER_UNIT * rise
    cubic, square = smooth * np.diff(bend) / 6, smooth * bend[:-1] / 2
    return np.stack([cubic, square, rise - square - cubic, values[:-1]])
