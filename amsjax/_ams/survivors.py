"""A list of an iteration's survivors, for when so many replicas tied that draws keep missing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from amsjax._problems.streams import wide_index_below
from amsjax._xla.kernels import (
    computed_once,
    count,
    count_before,
    indices,
    only_if,
    put,
    take,
    update_where,
)
from amsjax._xla.threefry import Words

_REPLICAS_PER_MISS = 50  # listing them takes about as long as a lane's tick for each so many


class Survivors(NamedTuple):
    replicas: Array  # a table [run × replica]
    length: Array  # a table [run]; 0 where no list has been made in this iteration

    @classmethod
    def empty(cls, slots: int, n: int) -> "Survivors":
        return cls(jnp.zeros(slots * n + 1, jnp.int32), jnp.zeros(slots + 1, jnp.int32))

    def forgotten(self, mask: Array) -> "Survivors":
        return self._replace(length=jnp.where(jnp.pad(mask, (0, 1)), 0, self.length))

    def pick_if_few(
        self,
        survive: Callable[[Array], Array],
        wanted: Array,
        misses: Array,
        hits: Array,
        words: Words,
        picks: Array,
    ) -> tuple["Survivors", Array]:
        """`picks`, with a sure one for each run whose draws have mostly missed.

        `survive(slots)` gives an array [slot, replica].
        """
        slots = len(wanted)
        n = (len(self.replicas) - 1) // slots
        is_stuck = (misses > hits) & (misses > n // _REPLICAS_PER_MISS)
        wanted = computed_once(wanted & (is_stuck | (self.length[:-1] > 0)))

        def enlist(lists: Survivors, slot: Array, _: Any, mask: Array) -> Survivors:
            flags = computed_once(survive(slot) & mask[:, None])
            rows = slot[:, None] * n + count_before(flags)
            replicas = jnp.broadcast_to(indices(n), rows.shape)
            return Survivors(
                put(lists.replicas, rows.ravel(), replicas.ravel(), flags.ravel()),
                put(lists.length, slot, count(flags), mask),
            )

        def listed(lists: Survivors) -> Survivors:
            return update_where(wanted & (lists.length[:-1] == 0), enlist, lists, ())

        def pick(carry: tuple[Survivors, Array]) -> tuple[Survivors, Array]:
            lists = only_if((wanted & (carry[0].length[:-1] == 0)).any(), listed, carry[0])
            rank = computed_once(wide_index_below(words, lists.length[:-1]))
            return lists, jnp.where(
                wanted, take(lists.replicas, indices(slots) * n + rank), carry[1]
            )

        return only_if(wanted.any(), pick, (self, picks))
