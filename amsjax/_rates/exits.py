"""Direct simulation of the states in which a long trajectory leaves A.

The trajectory goes back to the start whenever it reaches B. A start outside A counts as an exit.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._driver.scheme import static
from amsjax._estimates.runs import COMMON_COLUMNS, Columns
from amsjax._lanes.chain import GOING, IDLE, IN_A, IN_B, Rules, Sighting, State
from amsjax._lanes.lanes import Lanes
from amsjax._lanes.path_scheme import PathScheme
from amsjax._lanes.rules import RULES, PathState, membership
from amsjax._xla.kernels import blank_table, indices, put, select
from amsjax._xla.numerics import LongSum

_EXITED = IN_A  # here a piece of trajectory ends when it leaves A, not when it enters


class Cycle(NamedTuple):
    now: PathState
    was_in_a: Array

    @property
    def x(self) -> Any:
        return self.now.x


def _step(problem: Any, noise: Array, state: Cycle, live: Array) -> Cycle:
    in_a = membership(problem, "in_a", state.now, default=False)
    return Cycle(RULES.step(problem, noise, state.now, live), in_a)


def _inspect(problem: Any, state: Cycle) -> Sighting:
    level, ending, finite = RULES.inspect(problem, state.now)
    exited = state.was_in_a & (ending != IN_A) & (ending <= GOING)
    return Sighting(
        level, jnp.where(exited, _EXITED, jnp.where(ending == IN_A, GOING, ending)), finite
    )


EXIT_RULES = Rules(
    begin=lambda problem, key, run: Cycle(RULES.begin(problem, key, run), jnp.array(True)),
    noise_size=lambda problem, state: RULES.noise_size(problem, state.now),
    step=_step,
    inspect=_inspect,
    extras={"move_on": lambda problem, state, level: Cycle(state.now, jnp.array(False))},
)


class Counts(NamedTuple):
    run: Array
    pieces: Array  # each has a stream of its own
    exits: Array
    steps: LongSum
    timed_steps: LongSum  # those that follow an exit that is kept

    @classmethod
    def opening(cls, run: Array) -> "Counts":
        zero, sums = jnp.zeros_like(run), LongSum.zeros(run.shape)
        return cls(run, zero, zero, sums, sums)


class Work(NamedTuple):
    counts: Counts
    lanes: Lanes
    exits: State  # a table [trajectory × exit]


class Report(NamedTuple):
    counts: Counts
    status: Array
    last_state: State
    exits: State


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Exits(PathScheme):
    """Each run is one trajectory, of which `n_kept` exits are kept after `burn_in` others."""

    burn_in: int = static()
    n_kept: int = static()

    @property
    def round_ticks(self) -> int:
        return max(self.n_kept // 2, 8)

    def blank(self) -> Work:
        lanes = self.stepper.idle_lanes(self.slots)
        counts = Counts.opening(jnp.full(self.slots, -1, jnp.int32))
        return Work(counts, lanes, blank_table(lanes.state, self.slots * self.n_kept))

    def start(self, work: Work, fresh: Array, run: Array) -> Work:
        counts = select(fresh, Counts.opening(run), work.counts)
        return Work(counts, work.lanes.mark(fresh, IDLE), work.exits)

    def tick(self, work: Work) -> Work:
        counts, lanes, exits = work
        launching = ~lanes.moving & ~self.done(work)
        state = select(
            lanes.idle | (lanes.ending == IN_B),
            self.stepper.first_states(counts.run, counts.pieces),
            self.stepper.chain.extra("move_on", lanes.state, lanes.top),
        )
        lanes = lanes.launch(launching, state, counts.pieces, jnp.inf, -jnp.inf)
        moved = self.stepper.advance_block(lanes, counts.run)

        exited, place = lanes.moving & (moved.ending == _EXITED), counts.exits - self.burn_in
        kept = exited & (place >= 0) & (place < self.n_kept)
        steps = moved.steps - lanes.steps
        counts = counts._replace(
            pieces=counts.pieces + launching,
            exits=counts.exits + exited,
            steps=counts.steps.plus(steps),
            timed_steps=counts.timed_steps.plus(jnp.where(place > 0, steps, 0)),
        )
        rows = indices(self.slots) * self.n_kept + place
        return Work(counts, moved, put(exits, rows, moved.state, kept))

    def done(self, work: Work) -> Array:
        counts = work.counts
        return (counts.run < 0) | (counts.exits > self.burn_in + self.n_kept) | work.lanes.failed

    def report(self, work: Work) -> Report:
        exits = tuple(c[:-1].reshape(self.slots, self.n_kept, *c.shape[1:]) for c in work.exits)
        return Report(work.counts, jnp.maximum(work.lanes.ending, 0), work.lanes.state, exits)

    def columns(self, report: Report) -> Columns:
        return {
            **dict.fromkeys(COMMON_COLUMNS, np.zeros(len(report.status))),
            "status": report.status,
            "steps": report.counts.steps.as_count(),
            "cycle_steps": report.counts.timed_steps.total() / self.n_kept,
            **{f"exits/{i}": column for i, column in enumerate(report.exits)},
        }
