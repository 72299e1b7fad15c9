"""What comes of deleting one threshold, or of bending it (Lagnoux §5 and §6)."""

from collections.abc import Callable

import numpy as np
import scipy
from numpy.typing import ArrayLike

from amsjax._checks import fraction, positive_number, whole_number
from amsjax._fixed.levels import checked_factors
from amsjax.theory._stages import Operators, Stages


def threshold_gain(
    before: float, after: float, factor: float, *, costs: tuple[float, float, float] = (1, 1, 1)
) -> float:
    """The variance of two stages without the threshold between them, over that with it (§5.2).

    Both spend the same. Keep the threshold if the result is above 1. As in the paper, thresholds
    have the best shape and rounding is left out.

    Args:
        before: The chance to reach the threshold from the one before.
        after: The chance to go on from it to the next.
        factor: Its factor.
        costs: The cost of a path before it, after it, and through both once it is deleted.
            The default counts paths (Prop. 5.2); the paper's assumption A2 is (a, b, a + b).

    Example:
        >>> round(threshold_gain(0.1, 0.1, factor=10), 2)
        2.75
    """
    before, after = fraction("before", before), fraction("after", after)
    if np.shape(costs) != (3,):
        raise ValueError(f"costs must be three numbers: before, after, and both; not {costs!r}.")
    first, second, merged = (positive_number("costs", cost) for cost in costs)
    clones = before * positive_number("factor", factor)
    kept = (1 / before - 1) + (1 / after - 1) / clones
    deleted = (1 / (before * after) - 1) * merged / (first + clones * second)
    return float(deleted / kept)


def perturb_threshold(
    operators: Operators,
    factors: ArrayLike,
    index: int,
    *,
    costs: Callable[[float], float] | None = None,
) -> list[np.ndarray]:
    """The operators after bending one threshold until its cells are all as good, at equal cost.

    Cell i becomes K g(i) times as easy to reach, where g(i) was its chance to go on, and that
    chance becomes 1 / K (§6). The probability of B stays the same. If the other thresholds have
    the best shape, the `shape` term of the variance vanishes.

    Args:
        operators: See `amsjax.theory`.
        factors: The factors, which stay as they are.
        index: The threshold, counted from 0 as in `levels`.
        costs: The cost of a path as a function of its chance to get through; by default 1.
    """
    stages = Stages(operators)
    factors = checked_factors(factors, stages.n_levels)
    index = whole_number("index", index, low=0, high=stages.n_levels - 1)
    if costs is not None and not callable(costs):
        raise TypeError(f"costs must be a function of the chance of a stage, not {costs!r}.")
    into, out_of = stages.matrices[index : index + 2]
    onward = out_of.sum(axis=1, keepdims=True)
    direction = np.divide(out_of, onward, out=np.zeros_like(out_of), where=onward > 0)

    def bent(k: float) -> list[np.ndarray]:
        matrices = list(stages.matrices)
        matrices[index : index + 2] = k * into * onward.T, direction / k
        return [matrices[0][0], *matrices[1:-1], matrices[-1][:, 0]]

    def cost_of(stages: Stages) -> float:
        return float(stages.paths(factors) @ stages.path_costs(costs))

    def excess(log_k: float) -> float:
        return cost_of(Stages(bent(np.exp(log_k)))) / budget - 1

    # Beyond these bounds on K, a chance would exceed 1. The cost need not be monotonic in between.
    budget, grid = cost_of(stages), np.linspace(0, -np.log((into @ onward).max()), 65)
    excesses = np.array([excess(log_k) for log_k in grid])
    roots = [*grid[abs(excesses) < 1e-12]] + [
        scipy.optimize.brentq(excess, grid[i], grid[i + 1], xtol=1e-14)
        for i in np.flatnonzero(excesses[:-1] * excesses[1:] < 0)
    ]
    if not roots:
        raise ValueError(
            f"No even threshold between the neighbours of threshold {index} costs the same. "
            "Bend the threshold before it first, or change its factor."
        )
    unmoved = -np.log(stages.chances[index + 1])
    return bent(np.exp(min(roots, key=lambda log_k: abs(log_k - unmoved))))
