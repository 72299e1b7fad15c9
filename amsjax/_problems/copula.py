"""From the correlation that a user states to that of a Gaussian copula's normals."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args

import numpy as np
import scipy

from amsjax import _checks
from amsjax._problems.marginals import Marginal
from amsjax._problems.tables import NODES

Kind = Literal["normal", "spearman", "kendall", "pearson"]

_ROUNDING = 1e-6  # that of a matrix computed in float32
_TERMS = 400  # of Mehler's series
_SMALLEST_EIGENVALUE = 1e-10


def checked_matrix(correlation: Any, labels: Sequence[Any]) -> np.ndarray:
    """A symmetric matrix with a unit diagonal. `labels` are the inputs' names or numbers."""
    _checks.require_host("Correlated", correlation if hasattr(correlation, "shape") else ())
    if isinstance(correlation, Mapping):
        correlation = _from_pairs(correlation, labels)
    elif set(getattr(correlation, "columns", ())) == set(labels):  # a data frame, in any order
        correlation = correlation.loc[list(labels), list(labels)]
    dim = len(labels)
    wanted = f"correlation must be a {dim} × {dim} matrix, or a dict from pairs of inputs"
    try:
        matrix = np.array(correlation, float)
    except (TypeError, ValueError):
        raise TypeError(f"{wanted}, not {correlation!r}.") from None
    if matrix.shape != (dim, dim):
        raise ValueError(f"{wanted}, not of shape {matrix.shape}.")
    for i in np.flatnonzero(~(np.abs(np.diag(matrix) - 1) <= _ROUNDING)):
        raise ValueError(
            f"{_entry(labels, i, i)} is {matrix[i, i]:g}, not 1. Divide a covariance by the "
            "standard deviations."
        )
    np.fill_diagonal(matrix, 0)
    for i, j in np.argwhere(~(np.abs(matrix) < 1)):
        raise ValueError(
            f"{_entry(labels, i, j)} is {matrix[i, j]:g}, not strictly between −1 and 1. If one "
            "input fixes the other, compute it in the score."
        )
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING):
        raise ValueError(
            f"correlation is not symmetric: {_entry(labels, i, j)} is {matrix[i, j]:g}, and "
            f"{_entry(labels, j, i)} is {matrix[j, i]:g}."
        )
    return (matrix + matrix.T) / 2 + np.eye(dim)


def of_normals(
    matrix: np.ndarray, kind: Kind, marginals: Sequence[Marginal], labels: Sequence[Any]
) -> np.ndarray:
    """The normals' correlation, for inputs whose correlation of this kind is `matrix`."""
    if kind not in get_args(Kind):
        raise ValueError(f"kind must be one of {', '.join(get_args(Kind))}, not {kind!r}.")
    normal, series = matrix.copy(), _Series(kind)
    for i, j in np.argwhere(np.triu(matrix, 1) if kind != "normal" else np.zeros((0, 0))):
        stated, entry, pair = matrix[i, j], _entry(labels, i, j), (marginals[i], marginals[j])
        if kind == "pearson" or any(marginal.law.is_discrete for marginal in pair):
            value = series.solved(stated, entry, *pair)
        elif kind == "spearman":
            value = 2 * math.sin(math.pi * stated / 6)
        else:
            value = math.sin(math.pi * stated / 2)
        normal[i, j] = normal[j, i] = value
    _refuse_indefinite(matrix, matrix, labels, "correlation is not positive definite")
    fault = f"No Gaussian copula has this {kind} correlation: its normals' is not positive definite"
    _refuse_indefinite(normal, matrix, labels, fault)
    return normal


def _entry(labels: Sequence[Any], i: Any, j: Any) -> str:
    return f"correlation[{labels[i]!r}, {labels[j]!r}]"


def _from_pairs(pairs: Mapping[Any, Any], labels: Sequence[Any]) -> np.ndarray:
    matrix, place = np.eye(len(labels)), {label: i for i, label in enumerate(labels)}
    for pair, value in pairs.items():
        if not (isinstance(pair, tuple) and len(pair) == 2 and set(pair) <= place.keys()):
            raise ValueError(f"correlation has the key {pair!r}: it must be two of {list(labels)}.")
        i, j = map(place.get, pair)
        matrix[i, j] = _checks.finite_number(_entry(labels, i, j), value)
        if pair[::-1] not in pairs:
            matrix[j, i] = matrix[i, j]
    return matrix


def _refuse_indefinite(
    matrix: np.ndarray, stated: np.ndarray, labels: Sequence[Any], fault: str
) -> None:
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < _SMALLEST_EIGENVALUE:
        blame = np.triu(matrix * np.outer(vectors[:, 0], vectors[:, 0]), 1)
        i, j = np.unravel_index(blame.argmin(), blame.shape)
        raise ValueError(
            f"{fault} (an eigenvalue is {values[0]:.3g}). {_entry(labels, i, j)} = "
            f"{stated[i, j]:g} is most at odds with the rest: bring it nearer to 0."
        )


class _Series:
    """The Nataf transform, by Mehler's formula.

    If f and g have the Hermite coefficients a and b, the covariance of f(U) and g(V) is
    Σ aₖ bₖ ρᵏ for normals of correlation ρ. Unlike quadrature, this is not upset by steps.
    """

    def __init__(self, kind: Kind) -> None:
        self._kind = kind
        self._known: dict[int, np.ndarray] = {}

    def solved(self, stated: float, entry: str, *pair: Marginal) -> float:
        if self._kind == "kendall":
            raise ValueError(
                f"{entry} is of a discrete input, whose ties leave Kendall's correlation without "
                "one meaning. Use kind='spearman', 'pearson' or 'normal'."
            )
        for marginal in pair:
            if id(marginal) not in self._known:
                self._known[id(marginal)] = self._coefficients(marginal, entry)
        terms = np.append(0, self._known[id(pair[0])] * self._known[id(pair[1])])

        def correlation(normal: float) -> float:
            return float(terms @ normal ** np.arange(len(terms)))

        lowest, highest = correlation(-1), correlation(1)
        if not lowest < stated < highest:
            raise ValueError(
                f"{entry} is {stated:g}, but these two marginals reach only from {lowest:.4g} to "
                f"{highest:.4g}."
            )
        return float(scipy.optimize.brentq(lambda normal: correlation(normal) - stated, -1, 1))

    def _coefficients(self, marginal: Marginal, entry: str) -> np.ndarray:
        """From the first on, of the input or its mid-rank, scaled to a variance of 1."""
        values, starts = marginal.graph
        edges = (NODES[1:] + NODES[:-1]) / 2 if starts is None else starts[1:]
        below, above = (
            scipy.special.ndtr(side * np.r_[-np.inf, edges, np.inf]) for side in (1, -1)
        )
        masses = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))
        if self._kind == "spearman":
            values = below[1:] - masses / 2
        elif not np.isfinite(marginal.law.var()):
            raise ValueError(
                f"{entry} is of an input with no finite variance, which has no Pearson "
                "correlation. Use kind='spearman'."
            )
        if len(values) == 1:
            raise ValueError(f"{entry} is of a constant, so it must be 0.")
        spread = math.sqrt(masses @ (values - masses @ values) ** 2)
        # By parts: a jump at e adds φ(e) hₖ₋₁(e) / √k, for the orthonormal polynomials h.
        term, before = np.diff(values) * np.exp(-(edges**2) / 2) / math.sqrt(2 * math.pi), 0.0
        coefficients = np.zeros(_TERMS)
        for k in range(1, _TERMS + 1):
            coefficients[k - 1] = term.sum() / math.sqrt(k) / spread
            term, before = (edges * term - math.sqrt(k - 1) * before) / math.sqrt(k), term
        return coefficients
