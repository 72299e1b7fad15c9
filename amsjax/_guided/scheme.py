"""Guided sampling on lanes. Each lane makes one run, and follows its paths depth first.

Streams 0 to n_paths − 1 are the root paths, and copies take the next numbers. With observables,
a few more roots are left alone, since steered paths say little of those that end in A.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from amsjax._driver.scheme import operand, static
from amsjax._estimates.expectations import Shapes
from amsjax._estimates.runs import Columns
from amsjax._guided import window
from amsjax._guided.stack import Stacks
from amsjax._guided.takings import Takings
from amsjax._lanes.chain import IDLE, IN_A, IN_B, State
from amsjax._lanes.lanes import Lanes
from amsjax._lanes.observer import Observer
from amsjax._lanes.path_scheme import PathScheme
from amsjax._lanes.steering import as_flat, as_steered
from amsjax._problems import streams
from amsjax._xla.kernels import computed_once, indices, select
from amsjax._xla.numerics import LongSum, widen
from amsjax._xla.threefry import FEWEST_ROUNDS, Words, threefry

MOST_COPIES_PER_ROOT = 256  # on average over a run. It bounds the time that a wild guide can take
STACK_DEPTH = 48


class Fork(NamedTuple):
    """Where copies set off from, and the place on their parent's stream."""

    state: State
    stream: Array
    seen: Array


class Counts(NamedTuple):
    run: Array
    roots: Array
    copies: Array
    unsplit: Array  # splits that were skipped for lack of room or time
    steps: LongSum
    log_merits: Array  # the log of the sum of the roots' merits at their first window

    @classmethod
    def opening(cls, run: Array) -> "Counts":
        zero, nothing = jnp.zeros_like(run), jnp.full(run.shape, -jnp.inf, float)
        return cls(run, zero, zero, zero, LongSum.zeros(run.shape), nothing)


class Work(NamedTuple):
    counts: Counts
    takings: Takings
    lanes: Lanes
    stacks: Stacks
    choices: Words
    notes: Any  # the observer's


class Report(NamedTuple):
    counts: Counts
    takings: Takings
    status: Array
    last_state: State
    observed: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GuidedPaths(PathScheme):
    n_paths: Any = operand()
    thinning: Any = operand()
    n_plain: int = static()
    interval: int | None = static()  # steps between two windows, if there are any
    shapes: Shapes = static()
    observer: Observer = operand()

    @property
    def round_ticks(self) -> int:
        return 64

    def blank(self) -> Work:
        vacant, lanes = jnp.full(self.slots, -1, jnp.int32), self.stepper.idle_lanes(self.slots)
        return Work(
            Counts.opening(vacant),
            Takings.none(self.slots, self.shapes),
            lanes,
            Stacks.empty(Fork(lanes.state, lanes.stream, lanes.seen), self.slots, STACK_DEPTH),
            (vacant.astype(jnp.uint32),) * 2,
            self.observer.blank(self.stepper.chain, self.slots, 1),
        )

    def start(self, work: Work, fresh: Array, run: Array) -> Work:
        return Work(
            select(fresh, Counts.opening(run), work.counts),
            select(fresh, Takings.none(self.slots, self.shapes), work.takings),
            work.lanes.mark(fresh, IDLE),
            work.stacks.cleared(fresh),
            streams.stream_key(self.stepper.root, run, streams.CHOICES),
            self.observer.start(work.notes, fresh),
        )

    def tick(self, work: Work) -> Work:
        work = self.begin_root(self.resume_copy(work))
        lanes, counts = self.stepper.advance_block(work.lanes, work.counts.run), work.counts
        counts = counts._replace(steps=counts.steps.plus(lanes.steps - work.lanes.steps))
        work = self.file_ended(work._replace(lanes=lanes, counts=counts))
        return work if self.interval is None else self.apply_window(work, self.interval)

    def resume_copy(self, work: Work) -> Work:
        """Give each idle lane a copy from its stack, if one waits."""
        lanes, counts = work.lanes, work.counts
        wanted, stream = lanes.idle & (work.stacks.size > 0), self.n_paths + counts.copies
        stacks, fork = work.stacks.pop(wanted)
        parent = lanes._replace(**fork._asdict())
        return work._replace(
            counts=counts._replace(copies=counts.copies + wanted),
            lanes=lanes.launch(wanted, fork.state, stream, jnp.inf, -jnp.inf),
            stacks=stacks,
            notes=self.observer.branch(work.notes, indices(self.slots), stream, parent, wanted),
        )

    def begin_root(self, work: Work) -> Work:
        counts = work.counts
        wanted, is_plain = work.lanes.idle & ~self.done(work), counts.roots >= self.n_paths
        stream = jnp.where(is_plain, streams.CHOICES - counts.roots, counts.roots)
        first = as_steered(self.stepper.first_states(counts.run, stream, wanted))
        first = first._replace(pull=jnp.where(is_plain, 0, first.pull))
        return work._replace(
            counts=counts._replace(roots=counts.roots + wanted),
            lanes=work.lanes.launch(wanted, as_flat(first), stream, jnp.inf, -jnp.inf),
        )

    def file_ended(self, work: Work) -> Work:
        lanes, chain, slot = work.lanes, self.stepper.chain, indices(self.slots)
        is_plain = lanes.stream < 0
        arrived, failed = (lanes.ending == IN_B) & ~is_plain, (lanes.ending == IN_A) & is_plain
        values = chain.extra("measure", lanes.state, lanes.top) if self.shapes else ()
        return work._replace(
            takings=work.takings.plus(arrived, failed, as_steered(lanes.state).log_weight, values),
            lanes=lanes.mark(lanes.ended, IDLE),
            notes=self.observer.file(work.notes, chain, slot, slot, lanes, arrived),
        )

    def apply_window(self, work: Work, interval: int) -> Work:
        """Split or drop paths where they stand. The step already taken ahead has no say in it."""
        lanes, counts, stacks = work.lanes, work.counts, work.stacks
        here, ahead = as_steered(lanes.state), as_steered(lanes.ahead)
        due = lanes.moving & (lanes.seen % interval == 0) & (lanes.stream >= 0)
        due &= ~jnp.isnan(ahead.height)
        merit = here.log_weight + ahead.height

        is_first = due & (lanes.stream < self.n_paths) & (lanes.seen == interval)
        log_merits = jnp.where(is_first, jnp.logaddexp(counts.log_merits, merit), counts.log_merits)
        usual = computed_once(log_merits) - jnp.log(counts.roots.astype(float))
        change = window.log_multiplier(merit, ahead.height, usual, self.thinning)
        change = computed_once(jnp.where(due, change, 0))

        is_full = stacks.size == stacks.depth
        is_late = counts.copies >= MOST_COPIES_PER_ROOT * self.n_paths
        skipped = (change > 0) & (is_full | is_late)
        change = jnp.where(skipped, 0, change)
        word, _ = threefry(work.choices, lanes.stream, lanes.seen, FEWEST_ROUNDS)
        copies = computed_once(window.copies(change, word))

        state, following = (
            as_flat(s._replace(log_weight=s.log_weight - change)) for s in (here, ahead)
        )
        return work._replace(
            counts=counts._replace(log_merits=log_merits, unsplit=counts.unsplit + skipped),
            lanes=lanes._replace(state=state, ahead=following).mark(copies == 0, IDLE),
            stacks=stacks.push(copies > 1, Fork(state, lanes.stream, lanes.seen), copies - 1),
        )

    def done(self, work: Work) -> Array:
        counts, lanes = work.counts, work.lanes
        is_drained = lanes.idle & (work.stacks.size == 0)
        is_complete = is_drained & (counts.roots == self.n_paths + self.n_plain)
        return (counts.run < 0) | is_complete | lanes.failed

    def report(self, work: Work) -> Report:
        status, observed = jnp.maximum(work.lanes.ending, 0), self.observer.report(work.notes, None)
        return Report(work.counts, work.takings, status, work.lanes.state, observed)

    def columns(self, report: Report) -> Columns:
        counts, status = report.counts, report.status
        return {
            **report.takings.columns(status, self.n_paths, self.n_plain, self.shapes),
            "iterations": widen(0 * counts.copies),
            "resampled": widen(counts.copies),
            "unsplit": widen(counts.unsplit),
            "steps": counts.steps.as_count(),
            "status": status,
            **self.observer.columns(report.observed, counts.run, status),
        }
