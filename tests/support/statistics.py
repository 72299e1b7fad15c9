"""Assertions with tolerances of four standard errors."""

import math

import chex
import numpy as np

SIGMAS = 4


def assert_meets(value, std_error, exact, *, resolving):
    """`value` agrees with `exact`, and a relative bias of `resolving` would have shown."""
    assert abs(value - exact) <= SIGMAS * std_error, f"{value} ± {std_error} is not {exact}"
    assert SIGMAS * std_error <= resolving * abs(exact), f"{value} ± {std_error} proves too little"


def assert_unbiased(estimate, exact, *, resolving):
    assert_meets(estimate.probability, estimate.std_error, exact, resolving=resolving)


def mean_and_error(values):
    values = np.asarray(values, float)
    return values.mean(), values.std(ddof=1) / math.sqrt(len(values))


def assert_mean(values, exact, *, rounding=0.0):
    """The mean is `exact`, which is known to within `rounding`."""
    mean, error = mean_and_error(values)
    assert abs(mean - exact) <= SIGMAS * error + rounding, f"{mean} ± {error} is not {exact}"


def assert_same_mean(first, second):
    (a, a_error), (b, b_error) = mean_and_error(first), mean_and_error(second)
    assert abs(a - b) <= SIGMAS * math.hypot(a_error, b_error), f"{a} ± {a_error}, {b} ± {b_error}"


def assert_same_runs(first, second, count=None):
    """The first `count` runs of two estimates are identical in every column."""
    columns = ({n: np.asarray(e.runs[n][:count]) for n in e.runs.keys()} for e in (first, second))
    chex.assert_trees_all_equal(*columns)
