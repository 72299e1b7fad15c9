"""The map u ↦ F⁻¹(Φ(u)) from a standard normal to a scipy distribution.

scipy cannot be called from compiled code, so its quantiles are tabulated once on the host. Each
tail is computed from its own side, and kept only as far as scipy's own CDF confirms it.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from amsjax._problems.laws import Law, law_of
from amsjax._problems.tables import CELLS_PER_UNIT, HALF, Graph, Tables

_BLOCK_ENDS = (512, 768, 1024, 1536, 2560, HALF + 1)  # a tail that fails early costs little
_TAIL_TOLERANCE = 1e-3  # relative, on the probability beyond a node
_LARGEST = 1e37  # leaves room in float32
_FEWEST_VALUES = 1000  # that floats must tell apart between an input's quartiles
_NEGLIGIBLE_TAIL = 1e-20


class Marginal(NamedTuple):
    """One input as a function of a standard normal, and what is known of its accuracy."""

    law: Law
    graph: Graph
    lost_tail: float  # the probability beyond the last nodes, where the table is flat
    coarsest: float  # the largest relative spacing of floats that resolves it

    def refuse_coarse_floats(self, name: str, dtype: Any) -> None:
        if self.coarsest < np.finfo(dtype).eps:
            raise ValueError(
                f"{name} is too narrow for {dtype} at its distance from 0. Centre it and shift "
                "the score, or use float64: jax.config.update('jax_enable_x64', True)."
            )


def from_normal(distribution: Any) -> Callable[[Any], Array]:
    """The JAX function u ↦ F⁻¹(Φ(u)), which gives a standard normal the law `distribution`.

    Use it in the score of `StandardNormal` inputs, where the law of one input depends on another.
    It acts on each entry of an array, and is right in both tails out to 1e-308, where
    `ppf(cdf(u))` overflows from 1e-7 in float32.

    Args:
        distribution: Any that `Independent` takes.

    Example:
        >>> from scipy import stats
        >>> f"{from_normal(stats.expon())(8.0):.2f}"
        '35.01'
    """
    marginal = tabulated("distribution", distribution)
    if marginal.lost_tail > _NEGLIGIBLE_TAIL:
        warnings.warn(
            f"The distribution is cut off at a tail probability of {marginal.lost_tail:.1g}, "
            "beyond which scipy's quantiles are inaccurate or too large. That matters for events "
            "of about that probability or less.",
            stacklevel=3,
        )
    tables = Tables.of([marginal.graph])

    def quantile_at(normal: Any) -> Array:
        normal = jnp.asarray(normal, float)
        marginal.refuse_coarse_floats("distribution", normal.dtype)
        return tables.astype(normal.dtype).transform(normal[None], axis=0)[0]

    return quantile_at


def tabulated(name: str, distribution: Any) -> Marginal:
    law = law_of(name, distribution)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        return _discrete(law) if law.is_discrete else _continuous(law)


def _discrete(law: Law) -> Marginal:
    values, masses, (lost_below, lost_above) = law.atoms()
    below = lost_below + np.cumsum(masses)[:-1]
    above = lost_above + np.cumsum(masses[::-1])[-2::-1]
    edges = np.where(below < above, scipy.special.ndtri(below), -scipy.special.ndtri(above))
    graph = Graph(values, np.append(-np.inf, np.maximum.accumulate(edges)))
    gaps = np.diff(values) / np.maximum(np.abs(values[1:]), np.abs(values[:-1]))
    return Marginal(law, graph, lost_below + lost_above, float(gaps.min(initial=1.0)))


def _continuous(law: Law) -> Marginal:
    values, lost_tail = _nodes(law)
    quartile = round(0.6745 * CELLS_PER_UNIT)
    spread = values[HALF + quartile] - values[HALF - quartile]
    relative_spread = float(spread / max(abs(values[HALF]), spread, 1e-300))
    return Marginal(law, Graph(values), lost_tail, relative_spread / _FEWEST_VALUES)


def _nodes(law: Law) -> tuple[np.ndarray, float]:
    """The quantiles at every node, and the probability of the tails that had to be left out."""
    median, slack = law.ppf(0.5), 1e-14 * (law.ppf(0.75) - law.ppf(0.25))
    lower = -_tail(lambda p: -law.ppf(p), lambda x: law.cdf(-x), -median, slack)
    upper = _tail(law.isf, law.sf, median, slack)
    lost = sum(scipy.special.ndtr(-(len(side) - 1) / CELLS_PER_UNIT) for side in (lower, upper))
    lower, upper = (np.pad(side, (0, HALF + 1 - len(side)), "edge") for side in (lower, upper))
    return np.concatenate([lower[:0:-1], upper]), float(lost)


def _tail(quantile: Any, beyond: Any, median: float, slack: float) -> np.ndarray:
    """The median, then quantiles outward for as long as `beyond` gives their probability back."""
    values = np.array([median], float)
    for end in _BLOCK_ENDS:
        probability = scipy.special.ndtr(-np.arange(len(values), end) / CELLS_PER_UNIT)
        try:
            block = quantile(probability)
            rounding = 1e-12 * np.abs(block) + slack
            confirmed = (
                (np.abs(block) < _LARGEST)
                & (beyond(block - rounding) >= probability * (1 - _TAIL_TOLERANCE))
                & (beyond(block + rounding) <= probability * (1 + _TAIL_TOLERANCE))
            )
        except (ArithmeticError, RuntimeError, TypeError, ValueError):  # a root finder gave up
            break
        values = np.concatenate([values, block[np.logical_and.accumulate(confirmed)]])
        if len(values) < end:
            break
    return np.maximum.accumulate(values)
