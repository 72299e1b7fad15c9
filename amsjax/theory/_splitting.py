"""The variance, the cost and the best settings of fixed splitting (Lagnoux §3 and §4)."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from amsjax._checks import fraction, positive_number
from amsjax._fixed.levels import checked_factors
from amsjax.theory._stages import Costs, Operators, Stages

_MOST_STAGES_PER_E_FOLD = 20


class Variance(NamedTuple):
    """The relative variance of one run, by its causes.

    Attributes:
        shape: The cells of a threshold differ in their chance to reach B.
        number: Paths fail, even between thresholds of the best shape.
        rounding: A fractional factor makes a random number of clones.
    """

    shape: float
    number: float
    rounding: float

    @property
    def total(self) -> float:
        return self.shape + self.number + self.rounding


class Optimum(NamedTuple):
    """Settings for `fixed_splitting`, with levels that a path passes with chance 1 / `factor`."""

    n_levels: int
    factor: float
    n_replicas: int
    variance: float


def splitting_variance(operators: Operators, factors: ArrayLike, n_replicas: int = 1) -> Variance:
    """The exact relative variance of one run of `fixed_splitting` (Lagnoux eq. 11).

    The paper has whole factors, for which `rounding` is 0.

    Example:
        >>> variance = splitting_variance([[0.01, 0.5], [0.1, 0.001]], factors=10)
        >>> round(variance.shape, 1), round(variance.number, 1)
        (38.4, 67.4)
    """
    stages = Stages(operators)
    factors = checked_factors(factors, stages.n_levels)
    paths = positive_number("n_replicas", n_replicas) * stages.paths(factors)
    arrivals, unevenness = paths[1:] / factors, stages.unevenness[1:]
    return Variance(
        shape=float(((1 / arrivals - 1 / paths[1:]) * unevenness).sum()),
        number=float(((1 / stages.chances - 1) / paths).sum()),
        rounding=float((_rounding(factors) * (1 + unevenness) / arrivals).sum()),
    )


def stage_variances(operators: Operators, factors: ArrayLike, n_replicas: int = 1) -> np.ndarray:
    """What each stage adds to the relative variance, rounding apart (Lagnoux eq. 12)."""
    stages = Stages(operators)
    paths = stages.paths(checked_factors(factors, stages.n_levels))
    return stages.path_variances() / (positive_number("n_replicas", n_replicas) * paths)


def splitting_cost(
    operators: Operators, factors: ArrayLike, n_replicas: int = 1, *, costs: Costs = None
) -> float:
    """The expected cost of one run of `fixed_splitting` (Lagnoux eq. 13).

    `costs` is the cost of a path: for each stage a number or one for each cell, or else a function
    of the path's chance to get through. By default it is 1, which counts the paths.
    """
    stages = Stages(operators)
    paths = stages.paths(checked_factors(factors, stages.n_levels))
    return float(positive_number("n_replicas", n_replicas) * paths @ stages.path_costs(costs))


def best_factors(operators: Operators, *, costs: Costs = None) -> np.ndarray:
    """The factors ≥ 1 that minimise variance × cost for given thresholds, rounding apart.

    The variance is Σ v_k / r_k and the cost Σ c_k r_k, so r_k is in proportion to √(v_k / c_k).
    A stage for which that would fall is merged with the one before: its factor is 1.
    """
    stages = Stages(operators)
    log_reach = np.cumsum(np.log([1.0, *stages.chances[:-1]]))
    path_costs = stages.path_costs(costs)
    if not path_costs.any():
        raise ValueError("costs must be positive for at least one stage.")
    with np.errstate(divide="ignore"):
        terms = np.log([stages.path_variances(), path_costs]).T + np.outer(log_reach, [-1, 1])

    def splits(lower: np.ndarray, upper: np.ndarray) -> bool:
        finite = np.isfinite([lower, upper]).all()
        return bool(finite and upper[0] - upper[1] > lower[0] - lower[1])

    groups: list[tuple[int, np.ndarray]] = []  # the first stage, and the logs of Σ v and Σ c
    for first, sums in enumerate(terms):
        while groups and not splits(groups[-1][1], sums):
            first, lower = groups.pop()
            sums = np.logaddexp(lower, sums)
        groups.append((first, sums))
    factors = np.ones(stages.n_levels)
    for (_, lower), (first, upper) in itertools.pairwise(groups):
        factors[first - 1] = math.exp((upper[0] - upper[1] - lower[0] + lower[1]) / 2)
    return factors


def best_design(
    probability: float, budget: float, *, costs: Callable[[float], float] | None = None
) -> Optimum:
    """The best run within a budget, if thresholds can have the best shape (Lagnoux Prop. 4.1).

    All stages have the same chance θ, and the factor is 1 / θ. The budget is in paths, or in the
    units of `costs(θ)`, the cost of one path. No levels at all means direct simulation.

    Example:
        >>> best = best_design(1e-9, budget=1e6)
        >>> best.n_levels, round(best.factor, 2), best.n_replicas
        (12, 4.92, 76923)
    """
    log_p = math.log(fraction("probability", probability))
    budget = positive_number("budget", budget)
    if costs is not None and not callable(costs):
        raise TypeError(f"costs must be a function of the chance of a stage, not {costs!r}.")
    designs = []
    for n_stages in range(1, 2 + math.ceil(-log_p * _MOST_STAGES_PER_E_FOLD)):
        factor = 1 / math.exp(log_p / n_stages)
        cost = 1.0 if costs is None else positive_number("The result of costs", costs(1 / factor))
        if n_replicas := int(budget / (n_stages * cost)):
            rounding = (n_stages - 1) * factor * _rounding(factor)
            variance = float(n_stages * (factor - 1) + rounding) / n_replicas
            designs.append(Optimum(n_stages - 1, factor, n_replicas, variance))
    if not designs:
        raise ValueError(f"A budget of {budget:g} does not pay for one path. Raise it.")
    return min(designs, key=lambda design: design.variance)


def _rounding(factors: np.ndarray | float) -> np.ndarray | float:
    """The relative variance of the number of clones."""
    part = factors % 1
    return part * (1 - part) / factors / factors
