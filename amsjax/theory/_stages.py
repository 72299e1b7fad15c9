"""The measures and functions of Lagnoux §2.1, normalised so that nothing underflows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Operators = Sequence[ArrayLike] | np.ndarray
# One entry for each stage, a number or one for each cell; or a function of the chance of success.
Costs = Sequence[ArrayLike] | np.ndarray | Callable[[Any], Any] | None

_SLACK = 1e-6  # of a sum of probabilities in single precision


class Stages:
    """Each list has an entry k for the threshold where stage k begins; 0 is the start.

    Attributes:
        matrices: P_{k+1}, with one row for the start and one column for B.
        entrance: μ_k, the law of the cell given that the threshold is reached.
        chances: μ_k(g_k), the chance to get through the stage.
        committor: f_k / μ_k(f_k), with one more entry for B.
        unevenness: The variance of that under μ_k.
    """

    def __init__(self, operators: Operators) -> None:
        self.matrices = _as_matrices(operators)
        self.n_levels = len(self.matrices) - 1
        self.entrance, chances = [np.ones(1)], []
        for k, matrix in enumerate(self.matrices):
            arriving = self.entrance[-1] @ matrix
            if not arriving.any():
                raise ValueError(f"No path gets through operators[{k}], so the probability is 0.")
            chances.append(arriving.sum())
            self.entrance.append(arriving / chances[-1])
        self.chances = np.array(chances)
        self.committor = [np.ones(1)]
        for matrix, chance in zip(self.matrices[::-1], chances[::-1], strict=True):
            self.committor.insert(0, matrix @ self.committor[0] / chance)
        self.unevenness = np.array(
            [mu @ (f - 1) ** 2 for mu, f in zip(self.entrance, self.committor, strict=True)][:-1]
        )

    def paths(self, factors: np.ndarray) -> np.ndarray:
        """r_k γ_k(1) / N: the expected paths in each stage, for each first path."""
        return np.cumprod([1.0, *(factors * self.chances[:-1])])

    def path_variances(self) -> np.ndarray:
        """μ_k(Γ_{k+1} f_{k+1}) / μ_k(f_k)²: what one path of each stage adds to the variance."""
        variances = []
        for mu, matrix, chance, f in zip(
            self.entrance, self.matrices, self.chances, self.committor[1:], strict=False
        ):
            variances.append(mu @ (matrix @ f**2 - (matrix @ f) ** 2) / chance**2)
        return np.maximum(variances, 0)

    def path_costs(self, costs: Costs) -> np.ndarray:
        """μ_k(c_k): the mean cost of one path of each stage."""
        if costs is None:
            return np.ones(len(self.matrices))
        if callable(costs):
            costs = [
                [costs(g) if mass else 0.0 for g, mass in zip(matrix.sum(axis=1), mu, strict=True)]
                for matrix, mu in zip(self.matrices, self.entrance, strict=False)
            ]
        if not hasattr(costs, "__len__") or len(costs) != len(self.matrices):
            raise ValueError(
                f"costs must be a function, or have an entry for each of the "
                f"{len(self.matrices)} stages."
            )
        means = []
        for k, (mu, entry) in enumerate(zip(self.entrance, costs, strict=False)):
            cost = np.asarray(entry, float)
            if cost.shape not in ((), mu.shape) or not (np.isfinite(cost) & (cost >= 0)).all():
                raise ValueError(
                    f"The cost of stage {k} must be one finite number ≥ 0, or one for each of its "
                    f"{len(mu)} cells, not {entry!r}."
                )
            means.append((mu * cost).sum())
        return np.array(means)


def _as_matrices(operators: Operators) -> list[np.ndarray]:
    if not hasattr(operators, "__len__") or len(operators) < 2:
        raise ValueError(
            "operators must list at least two stages: to the first threshold, and from the last."
        )
    matrices: list[np.ndarray] = []
    for k, operator in enumerate(operators):
        array, last = np.asarray(operator, float), k == len(operators) - 1
        matrix = array[:, None] if last and array.ndim == 1 else np.atleast_2d(array)
        rows = matrices[-1].shape[1] if matrices else 1
        if matrix.ndim != 2 or len(matrix) != rows or (last and matrix.shape[1] != 1):
            raise ValueError(
                f"operators[{k}] has the shape {array.shape}, but its stage leads from {rows} "
                f"cell(s){' to B' if last else ''}."
            )
        if not (matrix >= 0).all() or matrix.sum(axis=1).max() > 1 + _SLACK:
            raise ValueError(
                f"operators[{k}] must hold probabilities that add up to at most 1 from each cell."
            )
        matrices.append(matrix)
    return matrices
