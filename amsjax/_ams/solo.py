"""AMS with one lane for each run: the scheme for small k (Bréhier §2.5).

The paper's iteration retires K replicas at once. Here a lane replaces them one at a time, in the
order of their levels. The law is the same, because a child lies strictly above the level and so
is never retired in the iteration of its birth, and because it is never accepted as a parent then.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from amsjax._ams import scoreboard
from amsjax._ams.branching import Nursery, Replica
from amsjax._ams.record import Record
from amsjax._ams.replaying import ReplayingAms
from amsjax._ams.scheme import Report
from amsjax._ams.scoreboard import Scoreboard
from amsjax._ams.survivors import Survivors
from amsjax._ams.tournament import Tournament
from amsjax._checks import INT32_MAX
from amsjax._lanes.chain import IN_A, IN_B
from amsjax._lanes.observer import Weighted
from amsjax._problems import streams
from amsjax._xla.kernels import (
    blank_table,
    computed_once,
    indices,
    put,
    select,
    take,
    update_where,
)
from amsjax._xla.threefry import FEWEST_ROUNDS, Words, threefry_once

_SET_ASIDE = INT32_MAX  # the stream number of a retired replica that waits for its replacement


class Iteration(NamedTuple):
    """Where each run stands in its current iteration."""

    is_open: Array  # whether the level is known and replicas are being replaced
    level: Array
    first_child: Array  # the stream number of this iteration's first child
    births: Array
    n_aside: Array
    tries: Array  # draws of a parent that have missed
    highest: Array  # the highest level of any replica


class Work(NamedTuple):
    record: Record
    iteration: Iteration
    nursery: Nursery
    replicas: Any  # a table [run × replica]
    levels: Tournament | Scoreboard
    aside: Array  # a table [run × (k − 1)] of replicas set aside
    survivors: Survivors
    choices: Words  # the key of each run's parents
    notes: Any  # the observer's


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SoloAms(ReplayingAms):
    """Each tick gives idle lanes new work, steps all lanes and files the paths that ended."""

    @property
    def round_ticks(self) -> int:
        ticks = max(self.n // 2, 8)
        return ticks if self.observer.reads_all_replicas else min(ticks, 64)

    @property
    def blocks_per_tick(self) -> int:
        """For a small step the tables cost more than a block, and a replay mostly takes one."""
        return 2 if self.tuning.one_kernel and not self.tuning.is_costly else 1

    def level_of(self, work: Work) -> Array:
        return work.iteration.level

    def blank(self) -> Work:
        vacant = jnp.full(self.slots, -1, jnp.int32)
        nursery = self.empty_nursery()
        return Work(
            Record.opening(vacant, self.level_dtype),
            self._first_iteration(),
            nursery,
            blank_table(self.as_rows(nursery.child), self.slots * self.n),
            self._no_levels(),
            blank_table(vacant, self.slots * (self.k - 1)),
            Survivors.empty(self.slots, self.n if self.tuning.on_cpu else 0),
            (vacant.astype(jnp.uint32),) * 2,
            self.observer.blank(self.stepper.chain, self.slots, self.n),
        )

    def start(self, work: Work, fresh: Array, run: Array) -> Work:
        return work._replace(
            record=select(fresh, Record.opening(run, self.level_dtype), work.record),
            iteration=select(fresh, self._first_iteration(), work.iteration),
            nursery=work.nursery.release(fresh),
            choices=streams.stream_key(self.stepper.root, run, streams.CHOICES),
            notes=self.observer.start(work.notes, fresh),
        )

    def tick(self, work: Work) -> Work:
        work = self.replace_lowest(self.compute_level(work))
        if self.blocks_per_tick == 1:
            return self.file_complete(self.move_lanes(work))
        # A loop, so that every block is the same compiled code and a replay gives the same bits.
        work = lax.fori_loop(0, self.blocks_per_tick, lambda _, work: self.move_lanes(work), work)
        return self.file_complete(work)

    def move_lanes(self, work: Work) -> Work:
        work = self.branch_at_crossing(work)
        nursery, steps = self.advance_block(work)
        record = work.record._replace(steps=work.record.steps.plus(steps))
        return work._replace(nursery=nursery, record=record.fail(nursery.lanes.ending))

    def report(self, work: Work) -> Report:
        stream = self.replicas_at(work, indices(self.slots * self.n)).stream
        in_play = stream.reshape(self.slots, self.n) != _SET_ASIDE
        working = self.weighted(work.record, work.levels.all_levels(self.n), in_play)
        return Report(
            work.record, work.nursery.lanes.state, self.observer.report(work.notes, working)
        )

    def file_complete(self, work: Work) -> Work:
        """Write each finished child over the replica that it replaces."""
        nursery, complete = work.nursery, work.nursery.complete
        lanes = nursery.lanes

        def file(tables: Any, slot: Array, entry: Any, mask: Array) -> Any:
            (replicas, levels), (row, child, top) = tables, entry
            replicas = put(replicas, slot * self.n + row, child, mask)
            return replicas, levels.update(slot, row, top, mask)

        entries = nursery.row, self.as_rows(nursery.child), lanes.top
        replicas, levels = update_where(complete, file, (work.replicas, work.levels), entries)
        highest = jnp.where(complete & (nursery.child.stream != _SET_ASIDE), lanes.top, -jnp.inf)
        return work._replace(
            record=work.record._replace(
                in_b=work.record.in_b + (complete & (lanes.ending == IN_B))
            ),
            iteration=work.iteration._replace(highest=jnp.maximum(work.iteration.highest, highest)),
            nursery=nursery.release(complete),
            replicas=replicas,
            levels=levels.settled(),
            notes=self.note_complete(work),
        )

    def compute_level(self, work: Work) -> Work:
        """Once no replica is left at the old level, find the k-th lowest, or stop."""
        record, now, lowest = work.record, work.iteration, work.levels.lowest
        ready = work.nursery.lanes.idle & ~record.done & (now.births >= self.n)
        closing = ready & now.is_open & (now.n_aside == 0) & (lowest > now.level)
        record = record.count_iteration(closing, now.births - now.first_child, self.n, self.k)
        searching = ready & (closing | ~now.is_open)

        # The k-th lowest is at least the lowest left, so either test may be passed early.
        above_z_max = lowest > self.stepper.chain.z_max
        stopping = searching & (above_z_max | (lowest >= now.highest))
        record = record.finish(stopping, extinct=~above_z_max)

        found = searching & ~stopping & (now.n_aside == self.k - 1)
        now = now._replace(
            is_open=jnp.where(searching, found, now.is_open),
            level=jnp.where(found, lowest, now.level),
            first_child=jnp.where(found, now.births, now.first_child),
            tries=jnp.where(found, 0, now.tries),
        )
        survivors = work.survivors.forgotten(found) if self.tuning.on_cpu else work.survivors
        work = work._replace(record=record, iteration=now, survivors=survivors)
        return work if self.k == 1 else self.set_aside(work, searching & ~stopping & ~found)

    def set_aside(self, work: Work, mask: Array) -> Work:
        """Take the lowest replica out of the tournament, to uncover the next one.

        The lane pretends to have made a replica of infinite level, which is filed as any other.
        """
        now, nursery, lowest = work.iteration, work.nursery, work.levels.lowest_replica
        stream = jnp.where(mask, _SET_ASIDE, nursery.child.stream)
        lanes = nursery.lanes.launch(mask, nursery.lanes.state, stream, jnp.inf, jnp.inf)
        return work._replace(
            iteration=now._replace(n_aside=now.n_aside + mask),
            notes=self._note_lowest_retired(work, mask),
            aside=put(work.aside, self._aside_rows(now.n_aside), lowest, mask),
            nursery=nursery._replace(
                lanes=lanes.mark(mask, IN_A),
                child=nursery.child._replace(stream=stream),
                row=jnp.where(mask, lowest, nursery.row),
            ),
        )

    def replace_lowest(self, work: Work) -> Work:
        """Give each idle lane one of the n first paths, or a retired replica to replace."""
        now = work.iteration
        idle = work.nursery.lanes.idle & ~work.record.done
        starting, branching = idle & (now.births < self.n), idle & now.is_open
        work, parent_row, parent, found = self.pick_parent(work, branching)
        born = starting | branching & found

        retired = work.levels.lowest_replica
        if self.k > 1:
            last_aside = take(work.aside, self._aside_rows(jnp.maximum(now.n_aside - 1, 0)))
            retired = jnp.where(now.n_aside > 0, last_aside, retired)
        notes = self._note_lowest_retired(work, branching & found & (now.n_aside == 0))
        work = self.conceive(
            work._replace(notes=notes),
            born,
            row=jnp.where(starting, now.births, retired),
            stream=now.births,
            parent_row=parent_row,
            parent=parent,
            level=now.level,
        )
        return work._replace(
            iteration=now._replace(
                births=now.births + born,
                n_aside=jnp.maximum(now.n_aside - born, 0),
                tries=now.tries + (branching & ~found),
            ),
        )

    def pick_parent(self, work: Work, wanted: Array) -> tuple[Work, Array, Replica, Array]:
        """A uniform draw among this iteration's survivors, by rejection, and if it succeeded."""
        now = work.iteration

        def try_word(word: Array) -> Array:
            replica, fit = streams.index_below(word, self.n)
            above = work.levels.level_of(indices(self.slots), replica) > now.level
            return jnp.where(fit & above, replica, -1)

        words = threefry_once(work.choices, now.births, now.tries, FEWEST_ROUNDS)
        first, second = computed_once(tuple(map(try_word, words)))
        replica = jnp.where(first >= 0, first, second)
        if self.tuning.on_cpu:
            survivors, replica = work.survivors.pick_if_few(
                lambda slot: self._survive(work, slot),
                wanted,
                now.tries,
                now.births - now.first_child,
                words,
                replica,
            )
            work = work._replace(survivors=survivors)
        row = jnp.maximum(replica, 0)
        parent = computed_once(self.replicas_at(work, self._rows(row)))
        return work, row, parent, (replica >= 0) & (parent.stream < now.first_child)

    def _survive(self, work: Work, slot: Array) -> Array:
        """For these runs, which replicas may be parents."""
        replicas, slot = indices(self.n), slot[:, None]
        level, first_child = take((work.iteration.level, work.iteration.first_child), slot)
        is_older = self.replicas_at(work, slot * self.n + replicas).stream < first_child
        return is_older & (work.levels.level_of(slot, replicas) > level)

    def _note_lowest_retired(self, work: Work, mask: Array) -> Any:
        rows, log_weight = (
            self._rows(work.levels.lowest_replica),
            work.record.log_weight(self.n, self.k),
        )
        lowest = (column[:, None] for column in (rows, work.levels.lowest, log_weight, mask))
        return self.observer.retire(work.notes, Weighted(*lowest))

    def _no_levels(self) -> Tournament | Scoreboard:
        if self.tuning.one_kernel and self.slots > 1 and self.n <= scoreboard.MOST_REPLICAS:
            return Scoreboard.empty(self.slots, self.n, self.level_dtype)
        # One lane at a time, a match costs its comparisons; for all lanes at once, its kernels.
        group = 4 if self.tuning.one_kernel else 16
        return Tournament.empty(self.slots, self.n, self.level_dtype, group)

    def _first_iteration(self) -> Iteration:
        zero, bottom = (
            jnp.zeros(self.slots, jnp.int32),
            jnp.full(self.slots, -jnp.inf, self.level_dtype),
        )
        return Iteration(zero != 0, bottom, zero, zero, zero, zero, bottom)

    def _rows(self, replica: Array) -> Array:
        return indices(self.slots) * self.n + replica

    def _aside_rows(self, position: Array) -> Array:
        return indices(self.slots) * (self.k - 1) + position
