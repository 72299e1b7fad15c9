"""Several lanes working through one run's queue of jobs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from amsjax._lanes.chain import State
from amsjax._lanes.lanes import Lanes
from amsjax._xla.kernels import count, count_before, indices, put, take


class Crew(NamedTuple):
    """The geometry: `slots` runs of `n` replicas, with `width` neighbouring lanes each."""

    slots: int
    width: int
    n: int

    @property
    def slot(self) -> Array:
        """The slot of each lane."""
        return self.to_lanes(indices(self.slots))

    def by_run(self, of_lanes: Array) -> Array:
        """[lane] as [run, lane of the run]."""
        return of_lanes.reshape(self.slots, self.width, *of_lanes.shape[1:])

    def to_lanes(self, of_runs: Array) -> Array:
        """[run] repeated for each lane."""
        return jnp.broadcast_to(of_runs[:, None], (self.slots, self.width)).reshape(-1)

    def lane_rows(self, replica: Array) -> Array:
        """The table row of one replica for each lane."""
        return self.slot * self.n + replica

    def run_rows(self, replicas: Array) -> Array:
        """The table rows of an array [run, ...] of replicas."""
        return indices(self.slots)[:, None] * self.n + replicas

    def dense(self, table: Any) -> Any:
        """A table as arrays [run, replica]."""
        return jax.tree.map(lambda c: c[:-1].reshape(self.slots, self.n, *c.shape[1:]), table)

    def as_table(self, dense: Any) -> Any:
        """The inverse of `dense`."""

        def flatten(array: Array) -> Array:
            rows = array.reshape(self.slots * self.n, *array.shape[2:])
            return jnp.concatenate([rows, rows[:1]])

        return jax.tree.map(flatten, dense)

    def worst_failure(self, lanes: Lanes) -> Array:
        """For each run, the highest ending among its lanes: positive if one has failed."""
        return self.by_run(lanes.ending).max(axis=1)

    def failed_state(self, lanes: Lanes) -> State:
        """For each run, the state of the lane that `worst_failure` speaks of."""
        worst = self.by_run(lanes.ending) == self.worst_failure(lanes)[:, None]
        seat = jnp.where(worst, indices(self.width), 0).max(axis=1)
        return take(lanes.state, indices(self.slots) * self.width + seat)


class Queue(NamedTuple):
    """For each run, its replicas in some order. The first `length` of them are jobs."""

    order: Array  # a table [run × replica]
    length: Array
    taken: Array

    @classmethod
    def empty(cls, crew: Crew) -> "Queue":
        zero = jnp.zeros(crew.slots, jnp.int32)
        return cls(jnp.zeros(crew.slots * crew.n + 1, jnp.int32), zero, zero)

    def restart(self, mask: Array, length: int) -> "Queue":
        """In the masked runs, queue `length` jobs that need no order."""
        return Queue(
            self.order, jnp.where(mask, length, self.length), jnp.where(mask, 0, self.taken)
        )

    def refill(self, crew: Crew, mask: Array, jobs: Array, with_others: bool = True) -> "Queue":
        """In the masked runs, put the replicas where `jobs` holds first and the others after."""
        before, length = count_before(jobs), count(jobs)
        replica = jnp.broadcast_to(indices(crew.n), jobs.shape)
        rows = crew.run_rows(jnp.where(jobs, before, length[:, None] + replica - before))
        wanted = mask[:, None] & (jobs | with_others)
        return Queue(
            put(self.order, rows.ravel(), replica.ravel(), wanted.ravel()),
            jnp.where(mask, length, self.length),
            jnp.where(mask, 0, self.taken),
        )

    def hand_out(self, crew: Crew, idle: Array) -> tuple["Queue", Array, Array]:
        """Deal jobs to idle lanes. Returns the queue, who got one, and its place in the order."""
        idle = crew.by_run(idle)
        place = self.taken[:, None] + count_before(idle)
        served = idle & (place < self.length[:, None])
        queue = self._replace(taken=self.taken + count(served))
        return queue, served.ravel(), jnp.where(served, place, 0).ravel()

    def replica_at(self, crew: Crew, place: Array) -> Array:
        """For each lane, the replica at this place in its run's order."""
        return take(self.order, crew.lane_rows(place))

    def is_drained(self, crew: Crew, idle: Array) -> Array:
        """For each run, whether every job has been done."""
        return (self.taken == self.length) & crew.by_run(idle).all(axis=1)
