"""States kept along each replica's path, so that a costly step is hardly ever replayed.

A branch point is always a *record*: a state higher than all before it. A replica keeps its first
records and then ever fewer of them, so a replay sets off from the branch point itself or from
shortly before it. It gives the same bits as one from the replica's origin.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from amsjax._lanes.chain import State
from amsjax._lanes.costly import NEVER
from amsjax._lanes.lanes import Lanes
from amsjax._xla.kernels import blank_table, computed_once, count, indices, put, take

MOST_RUNGS = 48
_SPARSE_RUNGS = 16  # each half as far again along the path, so they span a factor of 650


class Rung(NamedTuple):
    state: State
    beaten: Array  # the highest level before it
    level: Array
    steps: Array

    @classmethod
    def of(cls, lanes: Lanes, beaten: Array) -> "Rung":
        return cls(lanes.state, beaten, lanes.top, lanes.steps)


def next_due(height: Array, seen: Array, n_rungs: int) -> Array:
    """The steps from which on a lane keeps its next record, as it keeps one at this height."""
    is_sparse = height >= n_rungs - min(_SPARSE_RUNGS, n_rungs // 2)
    gap = jnp.where(is_sparse, jnp.minimum(seen // 2, NEVER - seen), 0)
    return jnp.where(height + 1 < n_rungs, seen + gap, NEVER)


class Ladders(NamedTuple):
    rungs: Rung  # a table [run × replica × rung]
    heights: Array  # a table [run × replica] of the rungs in use
    due: Array  # for each lane, the steps from which on it keeps its next record

    @classmethod
    def empty(cls, lanes: Lanes, n_replicas: int, n_rungs: int) -> "Ladders":
        rungs = blank_table(Rung.of(lanes, lanes.top), n_replicas * n_rungs)
        return cls(rungs, blank_table(lanes.seen, n_replicas), lanes.seen)

    @property
    def n_rungs(self) -> int:
        return (len(self.rungs.steps) - 1) // (len(self.heights) - 1)

    def cleared(self, rows: Array, mask: Array) -> "Ladders":
        """These lanes begin to make new replicas in these rows."""
        heights = put(self.heights, rows, jnp.zeros_like(rows), mask)
        return Ladders(self.rungs, heights, jnp.where(mask, 1, self.due))

    def climbed(self, rows: Array, lanes: Lanes, beaten: Array) -> "Ladders":
        """Keep the states of the lanes that have paused at a record."""
        paused, height = ~jnp.isnan(beaten), take(self.heights, rows)
        rung, due = Rung.of(lanes, beaten), next_due(height, lanes.seen, self.n_rungs)
        return Ladders(
            put(self.rungs, rows * self.n_rungs + height, rung, paused),
            put(self.heights, rows, height + 1, paused),
            jnp.where(paused, due, self.due),
        )

    def last_not_past(self, rows: Array, level: Array) -> tuple[Rung, Array]:
        """The last rung at or before the first state above `level`, and whether there is one."""
        first, rung = rows * self.n_rungs, indices(self.n_rungs)
        in_use = rung < take(self.heights, rows)[:, None]
        n_fit = count(in_use & (take(self.rungs.beaten, first[:, None] + rung) <= level[:, None]))
        return computed_once((take(self.rungs, first + jnp.maximum(n_fit - 1, 0)), n_fit > 0))
