"""Walter's increasing random walks, moved a batch at a time.

A batch takes the lowest quarter's highest score as its level, and lets every walk at or below it
go on until it passes that level. Each step is conditioned on the walk's own score, so the walks,
and the estimate, are those of the last-particle algorithm: only the order of the work differs.
Chains start from the particles as they stood when the batch began, which are a sample of one
conditional law.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._driver.scheme import operand, static
from amsjax._driver.tuning import power_of_two_below
from amsjax._estimates.runs import Columns
from amsjax._particles.events import Events, Passage, log_factor
from amsjax._particles.kernel import Orders, Particles, kth_lowest_rank
from amsjax._particles.scheme import StaticScheme, Work, status_of
from amsjax._particles.tally import Outcome, Tally
from amsjax._problems import streams
from amsjax._xla.kernels import (
    as_one_kernel,
    computed_once,
    count,
    count_before,
    indices,
    put,
    select,
    take,
)
from amsjax._xla.numerics import from_ordered
from amsjax._xla.threefry import Words, threefry_once

_IDLE = -1
_DRAWS_PER_ROUND = 32
_TICK_OPERATIONS = 2**28
# Components of a draw's counter that no kernel uses.
_PARENT, _TIE = np.uint32(0xFFFFFFFE), np.uint32(0xFFFFFFFD)


def batch_size(n_particles: int) -> int:
    return max(n_particles // 4, 1)


class Lanes(NamedTuple):
    """The walks that are being moved."""

    walk: Array
    rank: Array
    attempts: Array  # in this batch
    visits: Array  # to this score
    records: Array  # among the uniforms of those visits
    best_uniform: Array

    def arrive(self, mask: Array, rank: Array) -> "Lanes":
        one = jnp.ones_like(self.visits)
        return select(mask, self._replace(rank=rank, visits=one, records=one), self)

    def tie(self, mask: Array, uniforms: Words) -> "Lanes":
        """A tie counts if its uniform beats all those at this score, not just the last one.

        The first visit's uniform is drawn only now that it is needed.
        """
        best = jnp.where(self.visits == 1, uniforms[0], self.best_uniform)
        tied = self._replace(
            visits=self.visits + 1,
            records=self.records + (uniforms[1] > best),
            best_uniform=jnp.maximum(best, uniforms[1]),
        )
        return select(mask, tied, self)


class Progress(NamedTuple):
    lanes: Lanes
    queued: Array
    taken: Array
    events: Events
    marked: Array  # the score at each of the marks


class Tables(NamedTuple):
    particles: Particles
    parents: Particles  # the particles when the batch began
    queue: Array  # the walks to move, then the others


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Walks(StaticScheme):
    estimator: str = static()
    marks: Any = operand()  # numbers of events whose scores are wanted; the last ends the run

    @property
    def n(self) -> int:
        return self.shape.n_particles

    @property
    def round_ticks(self) -> int:
        return _DRAWS_PER_ROUND // self.blocks_per_tick if self.slots == 1 else 8

    def tick(self, work: Work) -> Work:
        """A run that is alone makes many draws in a tick, in one kernel if its moves fit."""
        if self.blocks_per_tick == 1:
            return super().tick(work)

        most = self.blocks_per_tick

        def draws(scheme: Walks, work: Work) -> Work:
            def goes_on(carry: tuple[Array, Work]) -> Array:
                made, work = carry
                return (made < most) & work.tally.going & ~scheme.stage_is_over(work)

            def draw(carry: tuple[Array, Work]) -> tuple[Array, Work]:
                return carry[0] + 1, scheme.advance(carry[1], jnp.bool_(True))

            return lax.while_loop(goes_on, draw, (jnp.int32(0), work))[1]

        fuse = (
            functools.partial(as_one_kernel, draws)
            if self.kernel.workload.fits_one_kernel
            else draws
        )
        return self._each_slot(functools.partial(fuse, self), work)

    @property
    def blocks_per_tick(self) -> int:
        if self.slots > 1 or self.tuning.calls_host or not self.tuning.on_cpu:
            return 1
        operations = self.kernel.workload.operations * self.shape.n_moves * self.width
        return power_of_two_below(min(_TICK_OPERATIONS / max(operations, 1), _DRAWS_PER_ROUND))

    def first_progress(self) -> Progress:
        zeros, rank = jnp.zeros(self.width, jnp.int32), self.kernel.blank(self.width).rank
        lanes = Lanes(zeros + _IDLE, rank, zeros, zeros, zeros, zeros.astype(jnp.uint32))
        # A batch of k walks leaves about 1.15 k scores below its level.
        k = batch_size(self.n)
        events = Events.empty(int(1.2 * k + 8 * k**0.5) + 32, rank.dtype)
        marked = jnp.zeros(len(self.marks), rank.dtype)
        return Progress(lanes, jnp.int32(self.n), jnp.int32(0), events, marked)

    def blank_tables(self) -> Tables:
        particles = self.kernel.blank(self.n + 1)
        return Tables(particles, particles, jnp.zeros(self.n + 1, jnp.int32))

    def stage_is_over(self, work: Work) -> Array:
        progress = work.progress
        return (progress.taken == progress.queued) & (progress.lanes.walk == _IDLE).all()

    def advance(self, work: Work, active: Array) -> Work:
        """One conditional draw for the walk in each lane."""
        tally, progress, tables = work.tally, self.fill_lanes(work), work.tables
        lanes, first = progress.lanes, tally.stage == 0
        live, key = active & (lanes.walk != _IDLE), self.key(tally, lanes.walk, lanes.attempts)
        orders = Orders(key, lanes.rank + (self.estimator == "strict"), live, tally.mixing.step)
        new, tally, cost = self.draw_or_move(
            tally, lambda: self.pick_parents(work, lanes.walk, orders), orders
        )
        landed = live & (new.rank >= orders.bar)  # a draw by rejection may miss
        rose = landed & (new.rank > lanes.rank)
        passed = rose & (new.rank > tally.level)

        repeats = lanes.records if self.estimator == "poisson" else lanes.visits
        events = progress.events.add(rose & ~first, lanes.rank, repeats, tally.level)
        particles = put(tables.particles, lanes.walk, new, passed)
        lanes = lanes.tie(landed & ~rose, threefry_once(key, 0, _TIE)).arrive(rose, new.rank)
        lanes = lanes._replace(
            walk=jnp.where(passed, _IDLE, lanes.walk), attempts=lanes.attempts + 1
        )

        tally = tally._replace(resampled=tally.resampled.plus(count(landed & ~first)))
        tally = tally.spend(cost, rose.any()).end(events.size > events.capacity, Outcome.OVERFLOW)
        return Work(
            self.give_up_if_due(tally),
            progress._replace(lanes=lanes, events=events),
            tables._replace(particles=particles),
        )

    def fill_lanes(self, work: Work) -> Progress:
        """Give each idle lane the next walk in the queue."""
        progress, first = work.progress, work.tally.stage == 0
        lanes, idle = progress.lanes, progress.lanes.walk == _IDLE
        place = progress.taken + count_before(idle)
        served = idle & (place < progress.queued)
        place = jnp.where(served, place, 0)
        walk = jnp.where(first, place, take(work.tables.queue, place))
        rank = jnp.where(first, work.tally.level, take(work.tables.parents.rank, walk))
        lanes = select(served, lanes._replace(walk=walk, attempts=jnp.zeros_like(walk)), lanes)
        lanes = computed_once(lanes.arrive(served, rank))
        return progress._replace(lanes=lanes, taken=progress.taken + count(served))

    def pick_parents(self, work: Work, walk: Array, orders: Orders) -> Particles:
        """A uniform choice among the other walks' particles at or above the bar, by rejection."""
        parents, queued = work.tables.parents, work.progress.queued
        # Those above the level may be too few to hit by chance, but they end the queue.
        above_level = orders.bar > work.tally.level
        choices = jnp.where(above_level, self.n - queued, self.n - 1)

        def try_again(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            attempt, chosen, wanting = carry
            i = streams.wide_index_below(threefry_once(orders.key, attempt, _PARENT), choices)
            i = computed_once(i)
            other = jnp.where(above_level, take(work.tables.queue, self.n - 1 - i), i + (i >= walk))
            chosen = computed_once(jnp.where(wanting, other, chosen))
            return attempt + 1, chosen, wanting & (take(parents.rank, chosen) < orders.bar)

        start = jnp.int32(0), jnp.zeros_like(walk), orders.live & (work.tally.stage > 0)
        return take(parents, lax.while_loop(lambda carry: carry[2].any(), try_again, start)[1])

    def close_stage(self, work: Work) -> Work:
        tally, progress, tables = work
        if self.estimator == "poisson" and not len(self.marks) + len(self.goal.levels):
            passage = progress.events.poisson_total(self.n, tally.level)
        else:
            passage = progress.events.passage(self.estimator, self.n, tally.level)
        marked = self.mark(tally, progress.marked, passage)
        tally = self.enter(tally, passage)

        ranks = tables.particles.rank[:-1]
        tally = self.give_up_if_due(tally._replace(cleared=ranks.min()))
        tally = tally.end(tally.cleared >= self.goal.bar, Outcome.REACHED)
        if len(self.marks):
            tally = tally.end(self._events_so_far(tally) >= self.marks[-1], Outcome.REACHED)
        tally = self.next_level(tally, ranks)
        moving = ranks <= tally.level
        walk, before = indices(self.n), count_before(moving)
        place = jnp.where(moving, before, self.n - 1 - (walk - before))
        queue = put(tables.queue, place, walk, jnp.ones(self.n, bool))
        progress = self.first_progress()._replace(queued=count(moving), marked=marked)
        return Work(tally, progress, Tables(tables.particles, tables.particles, queue))

    def enter(self, tally: Tally, passage: Passage) -> Tally:
        return tally._replace(
            stage=tally.stage + 1,
            log_probability=tally.log_probability.plus(passage.log_probability[-1]),
            log_curve=tally.log_curve.plus(passage.log_probability_of(self.goal.curve_bars)),
            iterations=tally.iterations.plus(passage.events[-1]),
            mixing=tally.mixing.adapted(self.shape.n_moves),
        )

    def next_level(self, tally: Tally, ranks: Array) -> Tally:
        level = jnp.minimum(kth_lowest_rank(ranks, batch_size(self.n)), self.goal.bar - 1)
        # Walks at the highest score have nobody above to start from, so they wait for the others.
        lowest, highest = ranks.min(), ranks.max()
        tally = tally._replace(
            level=jnp.where(lowest < highest, jnp.minimum(level, highest - 1), level)
        )
        if self.estimator != "strict":
            return tally
        extinct = tally.going & (lowest == highest)
        tally = tally._replace(iterations=tally.iterations.plus(extinct * self.n))
        return tally.end(extinct, Outcome.EXTINCT)

    def mark(self, tally: Tally, marked: Array, passage: Passage) -> Array:
        numbers = self.marks - self._events_so_far(tally)
        return jnp.where(numbers > 0, passage.rank_of_event(numbers), marked)

    def kept(self, work: Work) -> Any:
        return jax.tree.map(lambda leaf: leaf[: self.shape.n_kept], work.tables.particles.state)

    def extra_columns(self, work: Work) -> Columns:
        if not len(self.marks):
            return {}
        passed = self.marks <= self._events_so_far(work.tally)
        middle = self.marks[len(self.marks) // 2].astype(jnp.float32)
        middle = jnp.where(status_of(work.tally) == 0, middle, jnp.nan)
        return {
            "marked": from_ordered(jnp.where(passed, work.progress.marked, work.tally.level)),
            "log_probability": log_factor(self.estimator, middle, self.n),
        }

    @staticmethod
    def _events_so_far(tally: Tally) -> Array:
        return tally.iterations.high.astype(jnp.int32) + tally.iterations.low.astype(jnp.int32)
