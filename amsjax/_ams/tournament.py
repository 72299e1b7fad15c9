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

    A tier is flat, run after run, with whole groups for each run. All but the top one have a
    scratch group at the end.
    """

    levels: tuple[Array, ...]  # leaves first, as ordered integers
    winners: tuple[Array, ...]  # for each tier above the leaves
    root: tuple[Array, Array]  # for each run, the lowest level and its replica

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
            tiers.append(jnp.full((n_runs * width + (width > 1)) * group, infinity))
        winners = tuple(jnp.zeros(tier.shape, jnp.int32) for tier in tiers[1:])
        return cls(
            tuple(tiers), winners, (jnp.full(n_runs, infinity), jnp.zeros(n_runs, jnp.int32))
        )

    @property
    def lowest(self) -> Array:
        return from_ordered(self.root[0])

    @property
    def lowest_replica(self) -> Array:
        return self.root[1]

    def level_of(self, run: Array, replica: Array) -> Array:
        """The level of one replica in each of these runs."""
        return from_ordered(take(self.levels[0], self._row(0, run, replica)))

    def all_levels(self, n_replicas: int) -> Array:
        """An array [run, replica]."""
        leaves = self.levels[0][: len(self.lowest) * self._width(0)].reshape(len(self.lowest), -1)
        return from_ordered(leaves[:, :n_replicas])

    def update(self, run: Array, replica: Array, level: Array, mask: Array) -> "Tournament":
        """Set one level in each of these runs, and play its matches again up to the root.

        The runs are all of them in order, or else a single one whose mask is set.
        """
        levels, winners, group = list(self.levels), list(self.winners), self._group
        bits, seats = group.bit_length() - 1, indices(group)
        is_single = len(run) < len(self.lowest)

        def entered(table: Array, row: Array, value: Array) -> Array:
            if is_single or len(table) > len(run) * group:
                return put(table, row, value, mask)
            here = mask[:, None] & (row[:, None] & group - 1 == seats)  # cheaper than a scatter
            return jnp.where(here, value[:, None], table.reshape(-1, group)).ravel()

        def group_of(table: Array, row: Array) -> Array:
            groups = table.reshape(-1, group)
            return take(groups, row >> bits) if is_single or len(groups) > len(run) else groups

        position, best, winner = replica, to_ordered(level), replica
        for tier in range(len(levels)):
            row, position = self._row(tier, run, position), position >> bits
            levels[tier] = entered(levels[tier], row, best)
            if tier > 0:
                winners[tier - 1] = entered(winners[tier - 1], row, winner)
            players = group_of(levels[tier], row)
            if is_single:
                best, seat = _lowest_by_bits(players)
                winner = position * group + seat
                if tier > 0:
                    winner = take(winners[tier - 1], self._row(tier, run, winner))
            else:
                names = (
                    group_of(winners[tier - 1], row) if tier else position[:, None] * group + seats
                )
                nobody = players.dtype.type(np.iinfo(players.dtype).max), np.int32(-1)
                best, winner = lax.reduce((players, names), nobody, _match, (1,))
        root = put(self.root, run, (best, winner), mask) if is_single else (best, winner)
        return Tournament(tuple(levels), tuple(winners), root)

    def settled(self) -> "Tournament":
        return self

    @property
    def _group(self) -> int:
        return len(self.levels[-1]) // len(self.lowest)

    def _width(self, tier: int) -> int:
        scratch = self._group if tier < len(self.levels) - 1 else 0
        return (len(self.levels[tier]) - scratch) // len(self.lowest)

    def _row(self, tier: int, run: Array, position: Array) -> Array:
        return run * self._width(tier) + position


def _lowest_by_bits(players: Array) -> tuple[Array, Array]:
    """By a mask of bits and a count of zeros: argmin compiles to branches that mispredict."""
    best, seats = players.min(axis=1), 1 << np.arange(players.shape[1], dtype=np.int32)
    ties = jnp.where(players == best[:, None], seats, 0).sum(axis=1, dtype=jnp.int32)
    return best, 31 - lax.clz(ties)


def _match(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
    wins = (one[0] < other[0]) | (one[0] == other[0]) & (one[1] > other[1])
    return jnp.where(wins, one[0], other[0]), jnp.where(wins, one[1], other[1])
