"""Fixed effort (Cérou, Algorithm 2, with the last survivors followed to their end).

Every stage is n paths, shared among the run's lanes. A path takes its stream, its parent and its
row from its place in the stage, so the result is the same for any crew.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._driver.scheme import operand
from amsjax._estimates.runs import Columns
from amsjax._fixed.staged import Progress, Report, StagedScheme, has_arrived, stage_columns
from amsjax._lanes.chain import IDLE, State
from amsjax._lanes.crew import Queue
from amsjax._lanes.lanes import Lanes
from amsjax._problems import streams
from amsjax._xla.kernels import (
    blank_table,
    computed_once,
    count,
    count_before,
    indices,
    put,
    select,
    take,
    update_where,
)
from amsjax._xla.numerics import widen
from amsjax._xla.threefry import threefry

_LOST = -1  # in place of the ancestor of a path that fell into A


class Outcome(NamedTuple):
    """How a path ended its stage."""

    state: State
    ancestor: Array  # the first path that it descends from, or _LOST


class Stage(NamedTuple):
    """Where each run stands."""

    number: Array
    n_parents: Array  # the arrivals of the stage before
    n_arrived: Array


class Counts(NamedTuple):
    arrivals: Array  # [run, stage]
    kinship: Array  # the chance that two draws among the paths in B have the same ancestor


class Work(NamedTuple):
    progress: Progress
    counts: Counts
    stage: Stage
    queue: Queue  # its order lists the parents
    lanes: Lanes
    ancestor: Array  # of the path in each lane
    outcomes: Outcome  # a table [run × 2 × replica], of this stage and the one before


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FixedEffort(StagedScheme):
    """Ticks work through a stage; between rounds, a run whose stage is over begins the next."""

    keeps_survivors: Array = operand()  # or else every path draws its parent

    @property
    def round_ticks(self) -> int:
        return 8

    def blank(self) -> Work:
        vacant = jnp.full(self.slots, -1, jnp.int32)
        lanes = self.stepper.idle_lanes(self.tuning.lanes)
        return Work(
            Progress.opening(vacant),
            *self._opening(),
            Queue.empty(self.crew),
            lanes,
            lanes.stream,
            blank_table(Outcome(lanes.state, lanes.stream), 2 * self.slots * self.n),
        )

    def start(self, work: Work, fresh: Array, run: Array) -> Work:
        counts, stage = select(fresh, self._opening(), (work.counts, work.stage))
        return work._replace(
            progress=select(fresh, Progress.opening(run), work.progress),
            counts=counts,
            stage=stage,
            queue=self._reopened(work.queue, fresh),
            lanes=work.lanes.mark(self.crew.to_lanes(fresh), IDLE),
        )

    def tick(self, work: Work) -> Work:
        work = self.launch_paths(work)
        lanes = self.stepper.advance_block(work.lanes, self.crew.to_lanes(work.progress.run))
        progress = self.account(work.progress, work.lanes, lanes)
        return self.file_outcomes(work._replace(lanes=lanes, progress=progress))

    def launch_paths(self, work: Work) -> Work:
        """Give idle lanes the next paths of their stage: from the start, or from a parent."""
        crew = self.crew
        idle = work.lanes.idle & crew.to_lanes(~work.progress.done)
        queue, served, place = work.queue.hand_out(crew, idle)
        run, stage = crew.to_lanes(work.progress.run), crew.to_lanes(work.stage.number)
        stream = stage * self.n + place
        origin = select(
            stage == 0,
            Outcome(self.stepper.first_states(run, stream, served & (stage == 0)), place),
            self.pick_parent(work, stream, place),
        )
        return work._replace(
            queue=queue,
            lanes=self.set_off(work.lanes, served, origin.state, stream, stage),
            ancestor=jnp.where(served, origin.ancestor, work.ancestor),
        )

    def pick_parent(self, work: Work, stream: Array, place: Array) -> Outcome:
        """Each survivor once, if they are kept, and otherwise a uniform draw among them."""
        crew = self.crew
        key = streams.stream_key(
            self.stepper.root, crew.to_lanes(work.progress.run), streams.CHOICES
        )
        n_parents = crew.to_lanes(work.stage.n_parents)
        drawn = streams.wide_index_below(computed_once(threefry(key, stream, 0)), n_parents)
        rank = jnp.where(self.keeps_survivors & (place < n_parents), place, drawn)
        bank = crew.to_lanes(self._bank(indices(self.slots), work.stage.number + 1))
        rows = computed_once(bank + work.queue.replica_at(crew, rank))
        return computed_once(take(work.outcomes, rows))

    def file_outcomes(self, work: Work) -> Work:
        """Write down the paths whose stage is over, and free their lanes."""
        crew, lanes, stage = self.crew, work.lanes, work.stage
        arrived = has_arrived(lanes)
        over = arrived | lanes.ended
        offset = self._bank(indices(self.slots), stage.number) - stage.number * self.n
        outcome = Outcome(lanes.state, jnp.where(arrived, work.ancestor, _LOST))
        return work._replace(
            stage=stage._replace(n_arrived=stage.n_arrived + count(crew.by_run(arrived))),
            lanes=lanes.mark(over, IDLE),
            outcomes=put(work.outcomes, crew.to_lanes(offset) + lanes.stream, outcome, over),
        )

    def end_round(self, work: Work) -> Work:
        stage, progress = work.stage, work.progress
        over = work.queue.is_drained(self.crew, work.lanes.idle) & ~progress.done
        last = stage.number == self.n_levels
        going = over & ~last & (stage.n_arrived > 0)
        here = over[:, None] & (stage.number[:, None] == indices(self.n_levels + 1))
        following = Stage(stage.number + 1, stage.n_arrived, jnp.zeros_like(stage.number))
        return work._replace(
            progress=progress._replace(done=progress.done | over & ~going),
            counts=Counts(
                jnp.where(here, stage.n_arrived[:, None], work.counts.arrivals),
                self.measure_kinship(work, over & last),
            ),
            stage=select(going, following, stage),
            queue=self._reopened(work.queue._replace(order=self.list_parents(work, going)), going),
        )

    def list_parents(self, work: Work, mask: Array) -> Array:
        """In the masked runs, put the paths that arrived first in the queue's order."""

        def compact(order: Array, slot: Array, stage: Array, mask: Array) -> Array:
            arrived = (self._ancestors(work, slot, stage) != _LOST) & mask[:, None]
            rows = slot[:, None] * self.n + count_before(arrived)
            replica = jnp.broadcast_to(indices(self.n), rows.shape)
            return put(order, rows.ravel(), replica.ravel(), arrived.ravel())

        return _in_runs(mask, compact, work.queue.order, work.stage.number)

    def measure_kinship(self, work: Work, mask: Array) -> Array:
        """In the masked runs, the sum of the squared shares of each ancestor's family in B."""

        def measure(kinship: Array, slot: Array, stage: Array, mask: Array) -> Array:
            ancestors = self._ancestors(work, slot, stage)
            in_b = ancestors != _LOST
            rows = indices(len(slot))[:, None] * self.n + jnp.maximum(ancestors, 0)
            sizes = update_where(
                in_b.ravel(), _add_one, jnp.zeros(rows.size + 1, jnp.int32), rows.ravel()
            )
            squares = _sum_of_squares(sizes[:-1].reshape(rows.shape))
            total = jnp.maximum(count(in_b), 1).astype(jnp.float32)
            return put(kinship, slot, squares / total**2, mask)

        table = jnp.pad(work.counts.kinship, (0, 1))
        return _in_runs(mask, measure, table, work.stage.number)[:-1]

    def report(self, work: Work) -> Report:
        return Report(work.progress, work.counts, self.crew.failed_state(work.lanes))

    @np.errstate(divide="ignore")
    def columns(self, report: Report) -> Columns:
        arrivals, kinship = map(widen, report.counts)
        xp = arrivals.__array_namespace__()
        log_reach = xp.cumsum(xp.log(arrivals / self.n), axis=1)
        survivors = arrivals[:, :-1]
        drawn = self.n - xp.asarray(self.keeps_survivors) * survivors
        resampled = xp.where(survivors > 0, drawn, 0).sum(axis=1)
        ancestors = xp.where(kinship > 0, 1 / kinship, 0.0)
        ancestors = xp.where(report.progress.status == 0, ancestors, math.nan)
        return stage_columns(report.progress, arrivals, log_reach, resampled) | {
            "ancestors": ancestors
        }

    def _opening(self) -> tuple[Counts, Stage]:
        zero = jnp.zeros(self.slots, jnp.int32)
        arrivals = jnp.zeros((self.slots, self.n_levels + 1), jnp.int32)
        return Counts(arrivals, zero.astype(jnp.float32)), Stage(zero, zero, zero)

    def _reopened(self, queue: Queue, mask: Array) -> Queue:
        return queue._replace(
            length=jnp.where(mask, self.n, queue.length), taken=jnp.where(mask, 0, queue.taken)
        )

    def _bank(self, slot: Array, stage: Array) -> Array:
        """The first row of a stage's outcomes."""
        return (2 * slot + (stage & 1)) * self.n

    def _ancestors(self, work: Work, slot: Array, stage: Array) -> Array:
        return take(work.outcomes.ancestor, self._bank(slot, stage)[:, None] + indices(self.n))


def _in_runs(mask: Array, update: Any, table: Array, values: Any) -> Array:
    """A pass over all replicas of the masked runs. Without the branch, every round would pay."""
    return lax.cond(mask.any(), lambda: update_where(mask, update, table, values), lambda: table)


def _add_one(table: Array, _: Array, rows: Array, mask: Array) -> Array:
    """Count the masked rows, which may repeat. One kernel passes a single row at a time."""
    if len(rows) == 1:
        return put(table, rows, take(table, rows) + 1, mask)
    return table.at[rows].add(mask.astype(table.dtype))


def _sum_of_squares(sizes: Array) -> Array:
    """For rows of n counts that add up to at most n ≤ 2²⁷.

    One kernel cannot hold a long sum of floats. Taken a hexadecimal digit at a time, the products
    add up exactly in int32.
    """
    total = jnp.zeros(len(sizes), jnp.float32)
    for shift in range(0, sizes.shape[1].bit_length(), 4):
        part = (sizes * (sizes >> shift & 15)).sum(axis=1, dtype=jnp.int32)
        total += part.astype(jnp.float32) * 2.0**shift
    return total
