"""The lowest of a few levels in each of many runs, found afresh by vectors across the runs."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from amsjax._xla.kernels import computed_once, put, take
from amsjax._xla.numerics import from_ordered, to_ordered

MOST_REPLICAS = 128  # beyond that, a `Tournament` is quicker
# Rows a power of two apart would share a few sets of the cache, and push each other out.
_GAP = 16


class Scoreboard(NamedTuple):
    """It answers as a `Tournament` does, once it has been `settled`."""

    levels: Array  # a table [replica × (run + gap)], as ordered integers
    root: tuple[Array, Array]  # for each run, the lowest level and the last replica that has it

    @classmethod
    def empty(cls, n_runs: int, n_replicas: int, dtype: jnp.dtype) -> "Scoreboard":
        infinity = to_ordered(jnp.array(jnp.inf, dtype))
        root = jnp.full(n_runs, infinity), jnp.zeros(n_runs, jnp.int32)
        return cls(jnp.full(n_replicas * (n_runs + _GAP) + 1, infinity), root)

    @property
    def lowest(self) -> Array:
        return from_ordered(self.root[0])

    @property
    def lowest_replica(self) -> Array:
        return self.root[1]

    def level_of(self, run: Array, replica: Array) -> Array:
        return from_ordered(take(self.levels, replica * self._stride + run))

    def all_levels(self, n_replicas: int) -> Array:
        return from_ordered(self.levels[:-1].reshape(n_replicas, -1)[:, :-_GAP].T)

    def update(self, run: Array, replica: Array, level: Array, mask: Array) -> "Scoreboard":
        rows = replica * self._stride + run
        return self._replace(levels=put(self.levels, rows, to_ordered(level), mask))

    def settled(self) -> "Scoreboard":
        """Written out, as XLA would not turn a reduction over the first axis into vector code."""
        n_runs = len(self.lowest)
        rows = [
            lax.slice(self.levels, [i], [i + n_runs])
            for i in range(0, len(self.levels) - 1, self._stride)
        ]
        best = computed_once(functools.reduce(lax.min, rows))
        winner = jnp.zeros(n_runs, jnp.int32)
        for replica, row in enumerate(rows):
            winner = lax.select(row == best, lax.full_like(winner, replica), winner)
        return self._replace(root=(best, computed_once(winner)))

    @property
    def _stride(self) -> int:
        return len(self.lowest) + _GAP
