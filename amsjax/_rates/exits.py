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
from amsjax._estimates.runs import COMMON_COLUMNS, Columns, Runs
from amsjax._lanes.chain import GOING, IDLE, IN_A, IN_B, Rules, Sighting, State
from amsjax._lanes.lanes import Lanes
from amsjax._lanes.path_scheme import PathScheme
from amsjax._lanes.rules import RULES, PathState, membership, path_rules
from amsjax._problems.jumps import JumpProcess
from amsjax._xla.kernels import blank_table, indices, put, select
from amsjax._xla.numerics import LongSum

EXITED = IN_A  # here a piece of trajectory ends when it leaves A, not when it enters


class Cycle(NamedTuple):
    now: PathState
    was_in_a: Array  # or how often, if visits are sampled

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
        level, jnp.where(exited, EXITED, jnp.where(ending == IN_A, GOING, ending)), finite
    )


def _begin(problem: Any, key: Array, run: Array) -> Cycle:
    rules = path_rules({}, timed=isinstance(problem.dynamics, JumpProcess))
    return Cycle(rules.begin(problem, key, run), jnp.array(True))


def _move_on(problem: Any, state: Cycle, level: Array) -> Cycle:
    """Each piece has a clock of its own, if any."""
    clock = jax.tree.map(jnp.zeros_like, state.now.clock)
    return Cycle(state.now._replace(clock=clock), jnp.array(False))


EXIT_RULES = Rules(
    begin=_begin,
    noise_size=lambda problem, state: RULES.noise_size(problem, state.now),
    step=_step,
    inspect=_inspect,
    extras={"move_on": _move_on},
)


class Lap(NamedTuple):
    """A cycle, from one exit to the next."""

    steps: Array
    height: Array  # its highest level
    arrived: Array  # in B, and so went back to the start
    age: Array  # the exits since the last start, its own included


class Counts(NamedTuple):
    run: Array
    pieces: Array  # each has a stream of its own
    exits: Array
    steps: LongSum
    timed_steps: LongSum  # those after an exit that is kept; for a jump process, their time
    lap: Lap  # under way

    @classmethod
    def opening(cls, run: Array) -> "Counts":
        zero, sums = jnp.zeros_like(run), LongSum.zeros(run.shape)
        return cls(run, zero, zero, sums, sums, _new_lap(zero))


def _new_lap(age: Array) -> Lap:
    lowest = jnp.full(age.shape, -jnp.inf, jnp.float32)
    return Lap(jnp.zeros_like(age), lowest, jnp.zeros(age.shape, bool), age)


class Work(NamedTuple):
    counts: Counts
    lanes: Lanes
    exits: State  # a table [trajectory × exit]
    laps: Lap  # likewise: the cycle that follows each


class Report(NamedTuple):
    counts: Counts
    status: Array
    last_state: State
    exits: State
    laps: Lap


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
        tables = blank_table((lanes.state, counts.lap), self.slots * self.n_kept)
        return Work(counts, lanes, *tables)

    def start(self, work: Work, fresh: Array, run: Array) -> Work:
        counts = select(fresh, Counts.opening(run), work.counts)
        return Work(counts, work.lanes.mark(fresh, IDLE), work.exits, work.laps)

    def tick(self, work: Work) -> Work:
        counts, lanes, exits, laps = work
        launching = ~lanes.moving & ~self.done(work)
        restarting = lanes.idle | (lanes.ending == IN_B)
        state = select(
            restarting,
            self.stepper.first_states(counts.run, counts.pieces, launching & restarting),
            self.stepper.chain.extra("move_on", lanes.state, lanes.top),
        )
        lanes = lanes.launch(launching, state, counts.pieces, jnp.inf, -jnp.inf)
        moved = self.stepper.advance_block(lanes, counts.run)

        exited, place = lanes.moving & (moved.ending == EXITED), counts.exits - self.burn_in
        kept = exited & (place >= 0) & (place < self.n_kept)
        steps = moved.steps - lanes.steps
        spent = steps
        if self.stepper.chain.layout.network is not None:
            clock = self.stepper.chain.unflatten_all(moved.state).now.clock
            spent = jnp.where(lanes.moving & ~moved.moving, clock.high, 0)
        lap = counts.lap._replace(
            steps=counts.lap.steps + steps,
            height=jnp.maximum(counts.lap.height, moved.top.astype(jnp.float32)),
            arrived=counts.lap.arrived | (moved.ending == IN_B),
        )
        counts = counts._replace(
            lap=select(exited, _new_lap(jnp.where(lap.arrived, 0, lap.age) + 1), lap),
            pieces=counts.pieces + launching,
            exits=counts.exits + exited,
            steps=counts.steps.plus(steps),
            timed_steps=counts.timed_steps.plus(jnp.where(place > 0, spent, 0)),
        )
        rows = indices(self.slots) * self.n_kept + place
        laps = put(laps, rows - 1, lap, exited & (place > 0) & (place <= self.n_kept))
        return Work(counts, moved, put(exits, rows, moved.state, kept), laps)

    def done(self, work: Work) -> Array:
        counts = work.counts
        return (counts.run < 0) | (counts.exits > self.burn_in + self.n_kept) | work.lanes.failed

    def report(self, work: Work) -> Report:
        tables = jax.tree.map(
            lambda column: column[:-1].reshape(self.slots, self.n_kept, *column.shape[1:]),
            (work.exits, work.laps),
        )
        return Report(work.counts, jnp.maximum(work.lanes.ending, 0), work.lanes.state, *tables)

    def columns(self, report: Report) -> Columns:
        return {
            **dict.fromkeys(COMMON_COLUMNS, np.zeros(len(report.status))),
            "status": report.status,
            "steps": report.counts.steps.as_count(),
            "cycle_steps": report.counts.timed_steps.total() / self.n_kept,
            **{f"exits/{i}": column for i, column in enumerate(report.exits)},
            **{f"laps/{name}": column for name, column in report.laps._asdict().items()},
        }


def laps_in(runs: Runs) -> Lap | None:
    """The cycles as [trajectory, cycle], or None if a checkpoint did not record them all."""
    if "laps/age" not in runs or not np.all(runs["laps/age"]):
        return None
    return Lap(*(runs[f"laps/{name}"] for name in Lap._fields))
