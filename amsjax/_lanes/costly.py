"""Lanes for steps so costly that none may be taken in vain.

A CPU steps one large state as fast as many side by side, so it follows one path at a time, and
stops exactly where that path does. The same compiled step then serves any number of runs and of
threads. Outside code and molecules get a batch of lanes, which step until one of them stops.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._checks import INT32_MAX
from amsjax._lanes.chain import GOING, IDLE, State
from amsjax._lanes.lanes import Lanes, Stepper
from amsjax._problems.streams import stream_key
from amsjax._xla.kernels import (
    computed_once,
    indices,
    put_row,
    select,
    take,
)
from amsjax._xla.threefry import Words

NEVER = INT32_MAX


class Errand(NamedTuple):
    """Lanes, with what they need in order to move and the record at which each has paused."""

    lanes: Lanes
    key: Words
    due: Array  # the lane pauses at its first new highest level after this many steps
    beaten: Array  # the highest level before that one; NaN while the lane has not paused


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CostlyStepper(Stepper):
    """A block is the most steps that a tick takes, over all of its lanes."""

    def first_states(self, run: Array, stream: Array, wanted: Array | None = None) -> State:
        run, stream = jnp.broadcast_arrays(run, stream)
        key = stream_key(self.root, run, stream)

        def begin(lane: Any) -> State:
            key, run, wanted = jax.tree.map(lambda entry: entry[None], lane)
            blank = self.chain.blank_states(1)
            state = lax.cond(wanted[0], lambda: self.chain.begin(key, run), lambda: blank)
            return tuple(leaf[0] for leaf in state)

        if wanted is None:
            return lax.map(begin, (key, run, jnp.ones_like(run, bool)))
        return lax.cond(
            wanted.any(),
            lambda: lax.map(begin, (key, run, wanted)),
            lambda: self.chain.blank_states(len(run)),
        )

    def idle_lanes(self, count: int) -> Lanes:
        zeros, state = jnp.zeros(count, jnp.int32), self.chain.blank_states(count)
        if self.tuning.in_batches:  # idle lanes step beside the others, so need sound states
            state = self.first_states(zeros, indices(count))
        level = jnp.zeros(count, self.chain.layout.level_dtype)
        return Lanes(
            state, state, level, level, zeros, zeros, zeros + IDLE, zeros.astype(jnp.uint32)
        )

    def advance_block(self, lanes: Lanes, run: Array) -> Lanes:
        errand = self.errand(lanes, run, jnp.full_like(lanes.seen, NEVER))
        return self.capped(self._follow_all(errand, waits=False).lanes)

    def advance_to_records(self, lanes: Lanes, run: Array, due: Array) -> tuple[Lanes, Array]:
        """`advance_block`, pausing at records that are `due`. Also returns the levels beaten."""
        # A batch that is compiled costs as much with gaps in it.
        errand = self._follow_all(self.errand(lanes, run, due), waits=not self.tuning.calls_host)
        return self.capped(errand.lanes), errand.beaten

    def for_filming(self) -> Stepper:
        lanes = self.tuning.lanes if self.tuning.in_batches else 1
        tuning = dataclasses.replace(self.tuning, lanes=lanes, block=min(self.tuning.block, 8))
        return dataclasses.replace(self, tuning=tuning)

    def film_block(self, lanes: Lanes, run: Array) -> tuple[Lanes, State]:
        def one_step(errand: Errand, _: None) -> tuple[Errand, State]:
            errand = self.follow(errand, jnp.int32(1))[0]
            return errand, errand.lanes.state

        errand = self.errand(lanes, run, jnp.full_like(lanes.seen, NEVER))
        errand, film = lax.scan(one_step, errand, length=self.tuning.block)
        return self.capped(errand.lanes), film

    def errand(self, lanes: Lanes, run: Array, due: Array) -> Errand:
        key = computed_once(stream_key(self.root, run, lanes.stream))
        return Errand(lanes, key, due, jnp.full_like(lanes.top, jnp.nan))

    def _follow_all(self, errand: Errand, waits: bool) -> Errand:
        budget = jnp.int32(self.tuning.block)
        if len(errand.due) == 1 or self.tuning.in_batches:
            return self.follow(errand, budget, waits)[0]

        def next_lane(carry: tuple[Errand, Array, Array]) -> tuple[Errand, Array, Array]:
            errand, budget, lane = carry
            one = take(errand, lane[None])
            one, budget = self.follow(one, budget)
            return put_row(errand, lane, one), budget, lane + 1

        last = jnp.where(errand.lanes.moving, indices(len(errand.due)), -1).max()
        first = errand, budget, jnp.int32(0)
        return lax.while_loop(lambda c: (c[1] > 0) & (c[2] <= last), next_lane, first)[0]

    def follow(self, errand: Errand, budget: Array, waits: bool = False) -> tuple[Errand, Array]:
        """Step these lanes together until one stops or pauses. Also returns the budget left.

        If it `waits`, the others do not step as one stops, so that its lane can be filled first.
        """
        is_alone, moving = len(errand.due) == 1, errand.lanes.moving

        def one_step(carry: tuple[Lanes, Array, Array, Array]) -> tuple[Lanes, Array, Array, Array]:
            lanes, _, budget, _ = carry
            # Stored, since two copies of an expression may round differently.
            level, ending, finite = computed_once(self.chain.inspect(lanes.ahead))
            on = jnp.ones(1, bool) if is_alone else moving
            may_step = (ending == GOING) & (level <= lanes.ceiling)
            if waits and not is_alone:
                on &= ~may_step | ~(on & ~may_step).any()
            live, rose = on & may_step, on & (level > lanes.top)
            state = select(on & finite, lanes.ahead, lanes.state)

            def step() -> State:
                noise = self.chain.draw_noise(errand.key, lanes.seen, 1)(np.int32(0))
                return self.chain.step(noise, state, live)

            beaten = jnp.where(rose & (lanes.seen >= errand.due), lanes.top, jnp.nan)
            lanes = lanes._replace(
                state=state,
                ahead=lax.cond(live.any(), step, lambda: state if is_alone else lanes.ahead),
                top=jnp.where(rose, level, lanes.top),
                seen=lanes.seen + on,
                ending=jnp.where(on, ending, lanes.ending),
                effort=lanes.effort + live,
            )
            goes_on = (budget > 1) & (live == on).all() & jnp.isnan(beaten).all()
            return lanes, beaten, budget - 1, goes_on

        first = errand.lanes, errand.beaten, budget, moving.any()
        lanes, beaten, budget, _ = lax.while_loop(lambda carry: carry[3], one_step, first)
        return errand._replace(lanes=lanes, beaten=beaten), budget
