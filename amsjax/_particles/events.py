"""The scores that the walks left behind in one batch, and Walter's three estimators on them."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from amsjax._xla.kernels import count, count_before, indices, put, take
from amsjax._xla.numerics import LongSum

ESTIMATORS = ("strict", "non_strict", "poisson")


def log_factor(estimator: str, repeats: Array, n: int) -> Array:
    """What a score met `repeats` times by `n` walks adds to log p (eqs. 16, 13 and 18)."""
    if estimator == "strict":
        return jnp.log1p(-repeats / n)
    if estimator == "non_strict":
        return -jnp.log1p(repeats / (n - 1))
    return repeats * math.log1p(-1 / n)


class Passage(NamedTuple):
    """A batch's scores in increasing order, with running totals up to each, included."""

    ranks: Array
    events: Array
    log_probability: Array

    def log_probability_of(self, bars: Array) -> Array:
        """The batch's share of log P(rank ≥ bar)."""
        below = jnp.searchsorted(self.ranks, bars)
        return take(jnp.pad(self.log_probability, (1, 0)), below)

    def rank_of_event(self, numbers: Array) -> Array:
        """The score of the events with these numbers, counted from 1 within the batch."""
        place = jnp.searchsorted(self.events, numbers.astype(self.events.dtype))
        return take(self.ranks, jnp.minimum(place, len(self.ranks) - 1))


class Events(NamedTuple):
    """One entry each time that a walk rises: the score it left, and how often that counts.

    The batch's own level may be an atom that all walks visit, so it has a counter instead.
    """

    ranks: Array
    repeats: Array
    size: Array
    at_level: LongSum

    @classmethod
    def empty(cls, capacity: int, rank_dtype: Any) -> "Events":
        ranks, repeats = jnp.zeros(capacity + 1, rank_dtype), jnp.zeros(capacity + 1, jnp.int32)
        return cls(ranks, repeats, jnp.int32(0), LongSum.zeros(()))

    @property
    def capacity(self) -> int:
        return len(self.ranks) - 1

    def add(self, mask: Array, ranks: Array, repeats: Array, level: Array) -> "Events":
        lower = mask & (ranks < level)
        rows = jnp.minimum(self.size + count_before(lower), self.capacity)
        at_level = jnp.sum(jnp.where(mask & ~lower, repeats, 0), dtype=jnp.int32)
        return Events(
            *put((self.ranks, self.repeats), rows, (ranks, repeats), lower),
            self.size + count(lower),
            self.at_level.plus(at_level),
        )

    def passage(self, estimator: str, n: int, level: Array) -> Passage:
        """Merge the entries of equal scores: Walter's run-length encoding."""
        used = indices(self.capacity) < self.size
        ranks, repeats = lax.sort(
            (jnp.where(used, self.ranks[:-1], level), jnp.where(used, self.repeats[:-1], 0)),
            is_stable=False,
            num_keys=1,
        )
        ranks = jnp.append(ranks, level)
        last_of_its_score = ranks[:-1] != ranks[1:]
        events = jnp.cumsum(repeats, dtype=jnp.int32)
        closed = lax.cummax(jnp.where(last_of_its_score, events, 0))
        lengths = jnp.diff(closed, prepend=jnp.int32(0)).astype(jnp.float32)
        lengths = jnp.append(lengths, self.at_level.total())
        so_far = jnp.cumsum(lengths)
        if estimator == "poisson":
            return Passage(ranks, so_far, log_factor(estimator, so_far, n))
        return Passage(ranks, so_far, jnp.cumsum(log_factor(estimator, lengths, n)))

    def poisson_total(self, n: int, level: Array) -> Passage:
        """The end of that passage alone, which for the Poisson estimator needs no sort."""
        repeats = jnp.where(indices(self.capacity) < self.size, self.repeats[:-1], 0)
        events = (repeats.sum().astype(jnp.float32) + self.at_level.total())[None]
        return Passage(level[None], events, log_factor("poisson", events, n))
