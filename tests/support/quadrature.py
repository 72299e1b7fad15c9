"""Exact values for one-dimensional Gaussian chains, from their integral equations.

The chain is X' = mean(X) + spread × G. Nyström's method on Gauss–Legendre nodes turns each
equation into a linear system.
"""

import numpy as np
from scipy import stats


class Interval:
    """The chain, stopped when it leaves [low, high]."""

    def __init__(self, mean, spread, low, high, nodes=500):
        self.mean, self.spread, self.high = mean, spread, high
        points, weights = np.polynomial.legendre.leggauss(nodes)
        self.points = low + (high - low) * (points + 1) / 2
        self.weights = weights * (high - low) / 2

    def kernel(self, x):
        return stats.norm.pdf(self.points, self.mean(np.c_[x]), self.spread) * self.weights

    def escape(self, x):
        return stats.norm.sf(self.high, self.mean(x), self.spread)

    def accumulate(self, reward):
        """The function x ↦ E[Σ reward(Xₜ) before the chain stops | X₀ = x]."""
        system = np.eye(len(self.points)) - self.kernel(self.points)
        at_nodes = np.linalg.solve(system, reward(self.points))
        return lambda x: reward(np.atleast_1d(x)) + self.kernel(np.atleast_1d(x)) @ at_nodes

    def probability(self, start):
        """Of leaving through the top."""
        return self.accumulate(self.escape)(start).item()

    def probability_within(self, steps, start):
        """Of leaving through the top in at most this many steps."""
        kernel, escape = self.kernel(self.points), self.escape(self.points)
        at_nodes = np.zeros_like(self.points)
        for _ in range(steps - 1):
            at_nodes = escape + kernel @ at_nodes
        return (self.escape(start) + self.kernel(start) @ at_nodes).item()

    def steps_given_success(self, start):
        committor = self.accumulate(self.escape)
        return (self.accumulate(committor)(start) / committor(start)).item()

    def mean_steps(self, start):
        return self.accumulate(np.ones_like)(start).item()


def drift(beta, high=1.9):
    return Interval(lambda x: x - 0.1, np.sqrt(0.2 / beta), 0.1, high)


def double_well(beta, low=-1.0, high=1.0):
    return Interval(lambda x: x - 0.04 * x * (x**2 - 1), np.sqrt(0.02 / beta), low, high)
