"""AMS without replay: the scheme for variants, and for steps that are not repeatable.

By Bréhier's Lemma 3.10, a replica's path need only be known up to its first state above the level.
So a replica is that state, its tip. Only the lowest replicas move, and only until they pass the
others or end. No step is taken twice, and a child is a plain copy of its parent's tip. The price
is a pass over all replicas each time that some have moved.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._ams.record import Record
from amsjax._ams.scheme import AmsScheme, Report
from amsjax._driver.scheme import operand
from amsjax._errors import Status
from amsjax._lanes.chain import GOING, IDLE, IN_B, State
from amsjax._lanes.crew import Queue
from amsjax._lanes.lanes import MOST_PATHS, Lanes
from amsjax._lanes.observer import Weighted
from amsjax._problems import streams
from amsjax._xla import kernels
from amsjax._xla.kernels import count, put, select, take
from amsjax._xla.numerics import kth_lowest
from amsjax._xla.threefry import threefry
from amsjax._xla.traced import Traced

_PARENT, _LEVEL = 0, 1  # counters within a run's choices


class Tip(NamedTuple):
    """Where a replica stands."""

    state: State
    top: Array
    ending: Array
    favour: Array  # the variant's weight function there


class Work(NamedTuple):
    record: Record
    ceiling: Array  # of the jobs in the queue
    first_stream: Array  # every job has a stream of its own
    queue: Queue
    tips: Tip  # a table [run × replica]
    log_excess: Array  # [run, replica]: each log weight less the record's; zero in plain AMS
    notes: Any
    lanes: Lanes
    row: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StepwiseAms(AmsScheme):
    """Ticks move the queued replicas; between rounds, a run whose queue is drained takes stock."""

    choose_level: Traced = operand()  # (key word, key word, levels) -> level

    @property
    def round_ticks(self) -> int:
        return 2 if self.tuning.one_kernel else 1

    def level_of(self, work: Work) -> Array:
        return work.ceiling

    def blank(self) -> Work:
        vacant = jnp.full(self.slots, -1, jnp.int32)
        lanes = self.stepper.idle_lanes(self.tuning.lanes)
        return Work(
            Record.opening(vacant, self.level_dtype),
            jnp.zeros(self.slots, self.level_dtype),
            vacant,
            Queue.empty(self.crew),
            kernels.blank_table(self._tips_of(lanes), self.slots * self.n),
            jnp.zeros((self.slots, self.n), self.level_dtype),
            self.observer.blank(self.stepper.chain, self.slots, self.n),
            lanes,
            lanes.stream,
        )

    def start(self, work: Work, fresh: Array, run: Array) -> Work:
        return work._replace(
            record=select(fresh, Record.opening(run, self.level_dtype), work.record),
            ceiling=jnp.where(fresh, -jnp.inf, work.ceiling),
            first_stream=jnp.where(fresh, 0, work.first_stream),
            queue=work.queue.restart(fresh, self.n),
            log_excess=jnp.where(fresh[:, None], 0, work.log_excess),
            notes=self.observer.start(work.notes, fresh),
            lanes=work.lanes.mark(self.crew.to_lanes(fresh), IDLE),
        )

    def tick(self, work: Work) -> Work:
        crew = self.crew
        work = self.take_jobs(work)
        lanes = self.stepper.advance_block(work.lanes, crew.to_lanes(work.record.run))
        steps = work.record.steps.plus(crew.by_run(lanes.steps - work.lanes.steps).sum(axis=1))
        tips = self._tips_of(lanes)
        lanes = lanes.mark(
            lanes.crossed & ~((tips.favour > 0) & jnp.isfinite(tips.favour)), Status.BAD_WEIGHT
        )
        stopped, rows = lanes.ended | lanes.crossed, crew.lane_rows(work.row)
        return work._replace(
            record=work.record._replace(steps=steps).fail(crew.worst_failure(lanes)),
            tips=put(work.tips, rows, tips, stopped),
            notes=self.observer.file(
                work.notes, self.stepper.chain, crew.slot, rows, lanes, stopped
            ),
            lanes=lanes.mark(stopped, IDLE),
        )

    def end_round(self, work: Work) -> Work:
        ready = work.queue.is_drained(self.crew, work.lanes.idle) & ~work.record.done

        def take_stock(work: Work) -> Work:
            return self.queue_lowest(self.retire_lowest(work, ready), ready)

        return kernels.only_if(ready.any(), take_stock, work)

    def report(self, work: Work) -> Report:
        tips = self.crew.dense(work.tips)
        in_b = jnp.where(tips.ending == IN_B, jnp.exp(work.log_excess), 0).sum(axis=1)
        observed = self.observer.report(
            work.notes, self._weighted(work, jnp.ones_like(tips.top, bool))
        )
        return Report(work.record._replace(in_b=in_b), self.crew.failed_state(work.lanes), observed)

    def take_jobs(self, work: Work) -> Work:
        """Set idle lanes off from the tips of queued replicas, or from the start."""
        crew = self.crew
        idle = work.lanes.idle & crew.to_lanes(~work.record.done)
        queue, served, place = work.queue.hand_out(crew, idle)
        stream = crew.to_lanes(work.first_stream) + place
        starting = stream < self.n
        row = jnp.where(starting, place, queue.replica_at(crew, place))
        tip = take(work.tips, crew.lane_rows(row))
        first = self.stepper.first_states(crew.to_lanes(work.record.run), stream, served & starting)
        lanes = work.lanes.launch(
            served,
            select(starting, first, tip.state),
            stream,
            crew.to_lanes(work.ceiling),
            jnp.where(starting, -jnp.inf, tip.top),
        )
        return work._replace(queue=queue, lanes=lanes, row=jnp.where(served, row, work.row))

    def queue_lowest(self, work: Work, ready: Array) -> Work:
        """Queue the replicas that must move before the next level is known, or end the run."""
        tips, level = self.crew.dense(work.tips), self._level_so_far(work)
        above_z_max = level > self.stepper.chain.z_max
        ceiling = jnp.where(above_z_max, jnp.inf, level)
        low = tips.top <= ceiling[:, None]
        moving = low & (tips.ending == GOING)
        stopping = ready & (count(low & ~moving) == self.n)
        first_stream = jnp.where(ready, work.first_stream + work.queue.length, work.first_stream)
        record = work.record.finish(stopping, extinct=~above_z_max)
        return work._replace(
            record=record.fail(
                jnp.where(first_stream > MOST_PATHS, np.int32(Status.TOO_MANY_PATHS), 0)
            ),
            ceiling=jnp.where(ready, ceiling, work.ceiling),
            first_stream=first_stream,
            queue=work.queue.refill(self.crew, ready, moving, with_others=False),
        )

    def retire_lowest(self, work: Work, ready: Array) -> Work:
        """If all replicas at or below the level have ended, it is final: replace them."""
        tips, level = self.crew.dense(work.tips), self._level_so_far(work)
        low = tips.top <= level[:, None]
        n_retired = count(low)
        going = ready & (count(low & (tips.ending == GOING)) == 0) & (n_retired < self.n)
        going &= level <= self.stepper.chain.z_max
        retired = kernels.computed_once(low & going[:, None])
        work = work._replace(notes=self.observer.retire(work.notes, self._weighted(work, retired)))

        # Whole numbers of lottery tickets, so that each chance is known exactly.
        tickets = (~low).astype(jnp.int32)
        if "favour" in self.stepper.chain.functions:
            odds = jnp.where(low, -jnp.inf, work.log_excess + jnp.log(tips.favour))
            odds = jnp.exp(odds - odds.max(axis=1, keepdims=True))
            tickets = jnp.where(low, 0, 1 + (odds * (2**30 // self.n)).astype(jnp.int32))
            tickets = kernels.computed_once(tickets)
            chance = tickets / tickets.sum(axis=1, keepdims=True, dtype=jnp.int32)
            # A weight is divided by the mean number of offspring; the record divides by n/(n − K).
            change = (
                -jnp.log1p(n_retired[:, None] * chance) - jnp.log1p(-n_retired / self.n)[:, None]
            )
            excess = work.log_excess + jnp.where(going[:, None], change, 0).astype(self.level_dtype)
            work = work._replace(log_excess=excess)
        work = self.copy_parents(work, retired, tickets, level)
        return work._replace(record=work.record.count_iteration(going, n_retired, self.n, self.k))

    def copy_parents(self, work: Work, retired: Array, tickets: Array, level: Array) -> Work:
        """Overwrite each retired replica with a survivor, drawn in proportion to its tickets."""
        chain, record = self.stepper.chain, work.record
        before = kernels.count_before(tickets).ravel()
        key = streams.stream_key(self.stepper.root, record.run, streams.CHOICES)
        of_runs = kernels.computed_once(
            (threefry(key, record.iterations, _PARENT), tickets.sum(axis=1, dtype=jnp.int32), level)
        )

        def replace(tables: Any, row: Array, _: Any, mask: Array) -> Any:
            tips, log_excess, notes = tables
            slot = row // self.n
            key, n_tickets, level = take(of_runs, slot)
            ticket = streams.wide_index_below(threefry(key, row - slot * self.n, 0), n_tickets)
            parent = _last_at_most(before, slot * self.n, self.n, kernels.computed_once(ticket))
            child, excess = kernels.computed_once(take((tips, log_excess), parent))
            if "rewind" in chain.functions:
                state = chain.extra("rewind", child.state, level)
                child = Tip(state, level, jnp.full_like(child.ending, GOING), child.favour)
            return *put((tips, log_excess), row, (child, excess), mask), self.observer.copy(
                notes, row, parent, mask
            )

        tables = work.tips, self.crew.as_table(work.log_excess), work.notes
        tips, log_excess, notes = kernels.update_where(retired.ravel(), replace, tables, ())
        return work._replace(tips=tips, log_excess=self.crew.dense(log_excess), notes=notes)

    def _level_so_far(self, work: Work) -> Array:
        """The next level if no replica rose further, and so a lower bound on it."""
        tops = self.crew.dense(work.tips.top)
        key = streams.stream_key(self.stepper.root, work.record.run, streams.CHOICES)
        words = kernels.computed_once(threefry(key, work.record.iterations, _LEVEL))
        (level,), lowest = self.choose_level(*words, tops), kth_lowest(tops, 1)
        return kernels.computed_once(jnp.where(level > lowest, level, lowest))

    def _tips_of(self, lanes: Lanes) -> Tip:
        chain, favour = self.stepper.chain, jnp.ones_like(lanes.top)
        if "favour" in chain.functions:
            (favour,) = chain.extra("favour", lanes.state, lanes.top)
        return Tip(lanes.state, lanes.top, lanes.ending, favour)

    def _weighted(self, work: Work, mask: Array) -> Weighted:
        plain = self.weighted(work.record, self.crew.dense(work.tips.top), mask)
        return plain._replace(log_weight=plain.log_weight + work.log_excess)


def _last_at_most(ascending: Array, first: Array, size: int, value: Array) -> Array:
    """By bisection, the last of the `size` rows from `first` on that holds at most `value`."""

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = low + (high - low + 1 >> 1)
        fits = take(ascending, middle) <= value
        return jnp.where(fits, middle, low), jnp.where(fits, high, middle - 1)

    return lax.fori_loop(0, (size - 1).bit_length(), halve, (first, first + size - 1))[0]
