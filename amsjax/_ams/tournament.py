"""The lowest of n levels in each of many runs, kept up to date in O(log n) work per change."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._xla.kernels import indices, put, take
from amsjax._xla.numerics import from_ordered, to_ordered


class Tournament(NamedTuple):
    """A tree for each run. Every node holds the lowest level below it, and whose level that is.

    A tier is flat, run after run, with whole groups for each run and a scratch group at the end.
    """

    levels: tuple[Array, ...]  # leaves first, as ordered integers
    winners: tuple[Array, ...]  # for each tier above the leaves
    root: tuple[Array, Array]  # a table [run] of the lowest level and its replica

    @classmethod
    def empty(cls, n_runs: int, n_replicas: int, dtype: jnp.dtype, group: int) -> "Tournament":
        """Setting every leaf once makes a tree valid, whatever it held before.

        A node has `group` children, a power of two. Of equal levels the last always wins.
        """
        infinity = to_ordered(jnp.array(jnp.inf, dtype))
        tiers: list[Array] = []
        width = n_replicas
        while width > 1:
            width = math.ceil(width / group)
            tiers.append(jnp.full((n_runs * width + 1) * group, infinity))
        winners = tuple(jnp.zeros(tier.shape, jnp.int32) for tier in tiers[1:])
        root = jnp.full(n_runs + 1, infinity), jnp.zeros(n_runs + 1, jnp.int32)
        return cls(tuple(tiers), winners, root)

    @property
    def lowest(self) -> Array:
        return from_ordered(self.root[0][:-1])

    @property
    def lowest_replica(self) -> Array:
        return self.root[1][:-1]

    def level_of(self, replica: Array) -> Array:
        """The level of one replica in each run."""
        return from_ordered(take(self.levels[0], self._row(0, indices(len(replica)), replica)))

    def all_levels(self, n_replicas: int) -> Array:
        """An array [run, replica]."""
        leaves = self.levels[0][: -self._group].reshape(len(self.lowest), -1)
        return from_ordered(leaves[:, :n_replicas])

    def update(self, run: Array, replica: Array, level: Array, mask: Array) -> "Tournament":
        """Set one level in each of these runs, and play its matches again up to the root."""
        levels, winners = list(self.levels), list(self.winners)
        bits, seats = self._group.bit_length() - 1, 1 << np.arange(self._group, dtype=np.int32)
        position, best, winner = replica, to_ordered(level), replica
        for tier in range(len(levels)):
            row = self._row(tier, run, position)
            levels[tier] = put(levels[tier], row, best, mask)
            if tier > 0:
                winners[tier - 1] = put(winners[tier - 1], row, winner, mask)
            position = position >> bits
            group = take(levels[tier].reshape(-1, self._group), row >> bits)
            best = group.min(axis=1)
            # A mask of bits and a count of zeros: argmin compiles to branches that mispredict.
            ties = jnp.where(group == best[:, None], seats, 0).sum(axis=1, dtype=jnp.int32)
            seat = 31 - lax.clz(ties)
            winner = position * self._group + seat
            if tier > 0:
                winner = take(winners[tier - 1], self._row(tier, run, winner))
        return Tournament(tuple(levels), tuple(winners), put(self.root, run, (best, winner), mask))

    @property
    def _group(self) -> int:
        return len(self.levels[-1]) // (len(self.lowest) + 1)

    def _row(self, tier: int, run: Array, position: Array) -> Array:
        return run * ((len(self.levels[tier]) - self._group) // len(self.lowest)) + position
