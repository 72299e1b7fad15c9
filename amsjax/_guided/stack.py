"""The copies of a path that wait their turn: a small stack for each lane."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from amsjax._xla.kernels import blank_table, computed_once, indices, put, take


class Stacks(NamedTuple):
    """An entry stands for several equal copies, so a split takes one row however wide it is."""

    table: Any  # [lane × depth] of an entry, and the copies that were left of the one below it
    size: Array
    copies: Array  # left of the top entry

    @classmethod
    def empty(cls, entry: Any, lanes: int, depth: int) -> "Stacks":
        zeros = jnp.zeros(lanes, jnp.int32)
        return cls(blank_table((entry, zeros), lanes * depth), zeros, zeros)

    @property
    def depth(self) -> int:
        return (len(self.table[1]) - 1) // len(self.size)

    def cleared(self, mask: Array) -> "Stacks":
        return self._replace(size=jnp.where(mask, 0, self.size))

    def push(self, mask: Array, entry: Any, copies: Array) -> "Stacks":
        """The masked stacks must have room."""
        table = put(self.table, self._rows(self.size), (entry, self.copies), mask)
        return Stacks(table, self.size + mask, jnp.where(mask, copies, self.copies))

    def pop(self, mask: Array) -> tuple["Stacks", Any]:
        """Take one copy from each masked stack, which must have one."""
        entry, below = computed_once(take(self.table, self._rows(jnp.maximum(self.size - 1, 0))))
        is_last = mask & (self.copies == 1)
        copies = jnp.where(is_last, below, self.copies - mask)
        return Stacks(self.table, self.size - is_last, copies), entry

    def _rows(self, place: Array) -> Array:
        return indices(len(self.size)) * self.depth + place
