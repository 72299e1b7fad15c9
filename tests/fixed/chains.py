"""Finite chains whose operators between thresholds are known exactly."""

from typing import NamedTuple

import numpy as np

from tests.support.problems import finite_chain


class Layered(NamedTuple):
    """A path waits in each cell for a geometric time of mean `costs`, then moves by `operators`."""

    operators: list
    costs: list

    @property
    def matrices(self):
        first, *middle, last = map(np.array, self.operators)
        return [first[None], *middle, last[:, None]]

    @property
    def levels(self):
        return np.arange(len(self.operators) - 1) + 0.5

    @property
    def reach(self):
        """The chance to reach each threshold, and then B."""
        mass, chances = np.ones(1), []
        for matrix in self.matrices:
            mass = mass @ matrix
            chances.append(mass.sum())
        return np.array(chances)

    @property
    def problem(self):
        sizes = [1, *map(len, self.matrices), 1]  # A, the start, the thresholds, B
        first = np.cumsum([0, *sizes])
        moves = np.zeros((first[-1], first[-1]))
        for k, (matrix, cost) in enumerate(zip(self.matrices, self.costs, strict=True), 1):
            here, leaving = slice(first[k], first[k + 1]), 1 / np.array(cost, float)
            moves[here, here] = np.diag(1 - leaving)
            moves[here, first[k + 1] : first[k + 2]] = leaving[:, None] * matrix
        moves[:, 0] = 1 - moves.sum(axis=1)
        return finite_chain(moves, np.repeat(np.arange(len(sizes)) - 1.0, sizes))


EXAMPLE_4_1 = Layered([[0.01, 0.5], [0.1, 0.001]], [[1], [1, 1]])
DEEP = Layered(
    [
        [0.05, 0.15, 0.3],
        [[0.5, 0.2, 0.1], [0.1, 0.2, 0.2], [0.01, 0.05, 0.2]],
        [[0.4, 0.1, 0.0], [0.05, 0.2, 0.1], [0.0, 0.02, 0.1]],
        [[0.6, 0.2, 0.1], [0.1, 0.3, 0.1], [0.02, 0.03, 0.15]],
        [0.5, 0.15, 0.02],
    ],
    [[2], [1, 3, 6], [4, 1, 2], [1, 1, 9], [5, 2, 1]],
)


def squared_errors(estimate, exact):
    """For each run, (p̂ / p − 1)². Their mean is the relative variance."""
    return (np.exp(estimate.runs.log_probability) / exact - 1) ** 2
