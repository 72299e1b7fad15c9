"""AMS with several lanes for each run: the scheme for large k (Bréhier §2.5).

An iteration is one pass over all n levels and then K paths, shared among the run's lanes. A child
takes its stream number from its place in the queue, so the result is the same for any crew.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from amsjax._ams.branching import Nursery
from amsjax._ams.record import Record
from amsjax._ams.replaying import ReplayingAms
from amsjax._ams.scheme import Report
from amsjax._lanes.chain import IN_B
from amsjax._lanes.crew import Queue
from amsjax._problems import streams
from amsjax._xla.kernels import blank_table, computed_once, count, put, select
from amsjax._xla.numerics import kth_lowest
from amsjax._xla.threefry import threefry


class Work(NamedTuple):
    record: Record
    level: Array
    first_child: Array  # the stream number of the first job in the queue
    queue: Queue  # the retired replicas, then the survivors
    notes: Any  # the observer's
    steps: Array  # of each lane in this round, and the paths that it has brought to B
    in_b: Array
    nursery: Nursery
    replicas: Any  # a table [run × replica]
    tops: Array  # their maximum levels
    glimpsed: Any = None  # lanes caught on their way, if a tick takes whole paths


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CrewAms(ReplayingAms):
    """Ticks work through the queue; between rounds, a run whose queue is drained iterates."""

    @property
    def round_ticks(self) -> int:
        if self.tuning.is_costly:
            return 1
        return 8 if self.tuning.on_cpu else 32  # a GPU asks the host at the end of each round

    def level_of(self, work: Work) -> Array:
        return work.level

    def blank(self) -> Work:
        vacant = jnp.full(self.slots, -1, jnp.int32)
        nursery = self.empty_nursery()
        tables = blank_table((self.as_rows(nursery.child), nursery.lanes.top), self.slots * self.n)
        return Work(
            Record.opening(vacant, self.level_dtype),
            jnp.zeros(self.slots, self.level_dtype),
            vacant,
            Queue.empty(self.crew),
            self.observer.blank(self.stepper.chain, self.slots, self.n),
            nursery.row,
            nursery.row,
            nursery,
            *tables,
        )

    def start(self, work: Work, fresh: Array, run: Array) -> Work:
        return work._replace(
            record=select(fresh, Record.opening(run, self.level_dtype), work.record),
            first_child=jnp.where(fresh, 0, work.first_child),
            queue=work.queue.restart(fresh, self.n),
            notes=self.observer.start(work.notes, fresh),
            nursery=work.nursery.release(self.crew.to_lanes(fresh)),
        )

    def tick(self, work: Work) -> Work:
        work = self.branch_at_crossing(self.replace_retired(work))
        nursery, steps = self.advance_block(work)
        return self.file_complete(work._replace(nursery=nursery, steps=work.steps + steps))

    def take_count(self, work: Work) -> Work:
        """Enter what the lanes have done in the record of their run."""
        crew, record, zeros = self.crew, work.record, jnp.zeros_like(work.steps)
        steps, in_b = (crew.by_run(a).sum(axis=1, dtype=jnp.int32) for a in (work.steps, work.in_b))
        record = record._replace(steps=record.steps.plus(steps), in_b=record.in_b + in_b)
        record = record.fail(crew.worst_failure(work.nursery.lanes))
        return work._replace(record=record, steps=zeros, in_b=zeros)

    def end_round(self, work: Work) -> Work:
        work = self.take_count(work)
        ready = work.queue.is_drained(self.crew, work.nursery.lanes.idle) & ~work.record.done
        # Not only_if: the levels do not change in there, so XLA would hoist the pass over them.
        kept = "record", "level", "first_child", "queue", "notes"

        def parts(work: Work) -> dict[str, Any]:
            return {name: getattr(work, name) for name in kept}

        changes = lax.cond(
            ready.any(), lambda: parts(self.retire_lowest(work, ready)), lambda: parts(work)
        )
        return work._replace(**changes)

    def report(self, work: Work) -> Report:
        tops = self.crew.dense(work.tops)
        working = self.weighted(work.record, tops, jnp.ones_like(tops, bool))
        observed = self.observer.report(work.notes, working)
        return Report(work.record, self.crew.failed_state(work.nursery.lanes), observed)

    def retire_lowest(self, work: Work, ready: Array) -> Work:
        """The level computation step, the stopping criterion, and the partition of replicas."""
        tops = self.crew.dense(work.tops)
        level = kth_lowest(tops, self.k)
        retired = tops <= level[:, None]
        n_retired = count(retired)
        above_z_max = level > self.stepper.chain.z_max
        stopping = ready & (above_z_max | (n_retired == self.n))
        going = ready & ~stopping
        record = work.record.finish(stopping, extinct=~above_z_max)
        return work._replace(
            record=record.count_iteration(going, n_retired, self.n, self.k),
            level=jnp.where(going, level, work.level),
            first_child=jnp.where(going, self.n + record.resampled, work.first_child),
            queue=work.queue.refill(self.crew, going, retired),
            notes=self.observer.retire(
                work.notes, self.weighted(work.record, tops, retired & going[:, None])
            ),
        )

    def replace_retired(self, work: Work) -> Work:
        """Give idle lanes one of the n first paths, or a retired replica to replace."""
        crew = self.crew
        idle = work.nursery.lanes.idle & crew.to_lanes(~work.record.done)
        queue, served, place = work.queue.hand_out(crew, idle)
        stream = crew.to_lanes(work.first_child) + place
        parent_row = self.pick_parent(work, stream)
        return self.conceive(
            work._replace(queue=queue),
            served,
            row=jnp.where(stream < self.n, place, queue.replica_at(crew, place)),
            stream=stream,
            parent_row=parent_row,
            parent=computed_once(self.replicas_at(work, crew.lane_rows(parent_row))),
            level=crew.to_lanes(work.level),
        )

    def pick_parent(self, work: Work, stream: Array) -> Array:
        """A uniform draw among this iteration's survivors."""
        crew = self.crew
        key = streams.stream_key(self.stepper.root, crew.to_lanes(work.record.run), streams.CHOICES)
        n_survivors = crew.to_lanes(self.n - work.queue.length)
        place = self.n - 1 - streams.wide_index_below(threefry(key, stream, 0), n_survivors)
        return work.queue.replica_at(crew, place)

    def file_complete(self, work: Work) -> Work:
        """Write each finished child over the replica that it replaces."""
        nursery, complete = work.nursery, work.nursery.complete
        replicas, tops = put(
            (work.replicas, work.tops),
            self.crew.lane_rows(nursery.row),
            (self.as_rows(nursery.child), nursery.lanes.top),
            complete,
        )
        return work._replace(
            in_b=work.in_b + (complete & (nursery.lanes.ending == IN_B)),
            nursery=nursery.release(complete),
            replicas=replicas,
            tops=tops,
            notes=self.note_complete(work),
        )
