"""The means of observables, pooled over runs."""

import dataclasses
import math
from typing import Any

import numpy as np
import scipy

from amsjax._checks import fraction
from amsjax._estimates import summary
from amsjax._estimates.runs import Columns, Runs

# Prefixes of the columns that hold each run's estimate of E[φ], and its mean of φ in B.
OVERALL, GIVEN_B = "overall/", "given_b/"

Shapes = tuple[tuple[str, tuple[int, ...]], ...]  # of each observable, by name


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Mean:
    """A mean over runs and its standard error, each shaped like the observable."""

    value: Any
    std_error: Any
    _n_runs: int

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """Student's confidence interval."""
        reach = scipy.special.stdtrit(
            self._n_runs - 1, (1 + fraction("confidence", confidence)) / 2
        )
        return self.value - reach * self.std_error, self.value + reach * self.std_error

    def __repr__(self) -> str:
        if isinstance(self.value, float):
            return f"{self.value:.5g} ± {self.std_error:.2g}"
        return f"{self.value} ± {self.std_error}"


@dataclasses.dataclass(frozen=True, eq=False)
class Expectations:
    """Three means of an observable φ.

    Attributes:
        overall: E[φ] over all paths, whether they end in A or in B. Unbiased.
        with_b: E[φ 1_B], to which paths that end in A give zero. Unbiased.
        given_b: E[φ | B], the ratio of `with_b` to the probability. Its bias falls as 1/n_runs.
    """

    overall: Mean
    with_b: Mean
    given_b: Mean


def observable_columns(shapes: Shapes, overall: Any, given_b: Any) -> Columns:
    """From arrays [run, entry] that hold the observables end to end."""
    columns, used = {}, 0
    for name, shape in shapes:
        entries, used = slice(used, used + math.prod(shape)), used + math.prod(shape)
        columns[OVERALL + name] = overall[:, entries].reshape(len(overall), *shape)
        columns[GIVEN_B + name] = given_b[:, entries].reshape(len(overall), *shape)
    return columns


def expectations(runs: Runs) -> dict[str, Expectations]:
    names = [name.removeprefix(OVERALL) for name in runs.keys() if name.startswith(OVERALL)]
    return {name: _pool(runs, name) for name in names}


@np.errstate(divide="ignore", invalid="ignore")
def _pool(runs: Runs, name: str) -> Expectations:
    (xp, overall), (_, in_b) = (
        summary.as_numbers(runs[kind + name]) for kind in (OVERALL, GIVEN_B)
    )
    weights, log_scale = summary.scaled(runs.log_probability)
    axis, n = weights.ndim - 1, len(runs)
    entries = (...,) + (None,) * (in_b.ndim - weights.ndim)
    weights, scale = weights[entries], xp.exp(log_scale)[entries]

    def mean_of(values: Any) -> tuple[Any, Any]:
        squares = (values - values.mean(axis, keepdims=True)) ** 2
        return values.mean(axis), xp.sqrt(squares.sum(axis) / (n * (n - 1.0)))

    shares = weights / weights.mean(axis, keepdims=True)
    ratio = (shares * in_b).mean(axis, keepdims=True)
    pairs = (
        mean_of(overall),
        [scale * figure for figure in mean_of(weights * in_b)],
        mean_of(ratio + shares * (in_b - ratio)),  # the delta method
    )
    return Expectations(*(Mean(summary.plain(a), summary.plain(b), n) for a, b in pairs))
