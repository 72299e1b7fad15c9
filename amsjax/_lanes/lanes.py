"""Lanes: many paths stepped side by side, a block of steps at a time.

A lane follows one stream from a given state until the path ends or its level passes a ceiling.
Simulating a new path and replaying an old one are the same work in the same compiled code, so a
replay gives the same bits.
"""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._driver.tuning import Tuning
from amsjax._errors import Status
from amsjax._lanes.chain import GOING, IDLE, Chain, State
from amsjax._problems.streams import stored_stream_key, stream_key
from amsjax._xla.kernels import computed_once, disguised, indices, select

# Stream numbers are int32; this leaves room for one more iteration of the largest run.
MOST_REPLICAS = 2**27
MOST_PATHS = 2**31 - 1 - 2 * MOST_REPLICAS
_ZERO: Any = np.int32(0)

T = TypeVar("T")


class Lanes(NamedTuple):
    """The leading axis of every array is the lane."""

    state: State  # the last finite state of the path
    ahead: State  # the state after it, not yet inspected
    top: Array  # the highest level so far
    ceiling: Array  # the lane stops at the first state strictly above this level
    stream: Array
    seen: Array  # the states inspected on this stream: one more than the steps taken
    ending: Array
    effort: Any = None  # if lanes stop exactly: all the steps that each has taken, modulo 2³²

    @property
    def steps(self) -> Array:
        """The steps taken on this stream."""
        return jnp.maximum(self.seen - 1, 0)

    @property
    def moving(self) -> Array:
        return (self.ending == GOING) & (self.top <= self.ceiling)

    @property
    def crossed(self) -> Array:
        """Whether the lane stands on its first state above the ceiling."""
        return (self.top > self.ceiling) & (self.ending != IDLE) & ~self.failed

    @property
    def ended(self) -> Array:
        """Whether the path has reached A or B."""
        return (self.ending < GOING) & (self.ending != IDLE)

    @property
    def idle(self) -> Array:
        return self.ending == IDLE

    @property
    def failed(self) -> Array:
        return self.ending > GOING

    def launch(
        self, mask: Array, state: State, stream: Array, ceiling: Any, top: Any, steps: Any = _ZERO
    ) -> "Lanes":
        """Set the masked lanes off from `state`, which lies so many `steps` along `stream`."""
        return select(
            mask, Lanes(state, state, top, ceiling, stream, steps, _ZERO + GOING, self.effort), self
        )

    def mark(self, mask: Array, ending: int) -> "Lanes":
        return self._replace(ending=jnp.where(mask, np.int32(ending), self.ending))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stepper:
    """All that lanes need in order to move."""

    chain: Chain
    root: Array  # the words of the user's key
    max_steps: Array
    tuning: Tuning = dataclasses.field(metadata={"static": True})

    def first_states(self, run: Array, stream: Array, wanted: Array | None = None) -> State:
        """The start of each stream. It may be anything where `wanted` is false."""
        return self.chain.begin(stream_key(self.root, run, stream), run)

    def idle_lanes(self, count: int) -> Lanes:
        """Idle lanes keep stepping unseen, so even they hold a state that the step accepts."""
        zeros = jnp.zeros(count, jnp.int32)
        # XLA's simplifier goes round in circles on a hash of equal constants.
        state = self.first_states(zeros, indices(count))
        level = jnp.zeros(count, self.chain.layout.level_dtype)
        return Lanes(state, state, level, level, zeros, zeros, zeros + IDLE)

    def advance_block(self, lanes: Lanes, run: Array) -> Lanes:
        """Move every moving lane by up to one block of steps. `run` gives each lane's run."""
        return self.film_block(lanes, run)[0]

    def for_filming(self) -> "Stepper":
        """One that rounds the same way, and suits short stretches of paths."""
        return self

    def disguised(self, values: T) -> T:
        """`kernels.disguised`, for cheap steps only: it would touch a costly one's ladders too."""
        return values if self.tuning.is_costly else disguised(values, self.max_steps >= 0)

    def film_block(self, lanes: Lanes, run: Array) -> tuple[Lanes, State]:
        """`advance_block`, and the state after each step of the block."""
        key = stored_stream_key(self.root, run, lanes.stream)

        def one_step(lanes: Lanes, noise: Array) -> tuple[Lanes, State]:
            # Each decision reads only the loop's carry. XLA copies an expression into every
            # consumer, and two copies may round differently.
            moving = lanes.moving
            sighting = self.chain.inspect(lanes.ahead)
            state, top, ending = self.disguised((lanes.state, lanes.top, lanes.ending))
            ending = computed_once(jnp.where(moving, sighting.ending, ending))
            live = moving & (sighting.ending == GOING) & (sighting.level <= lanes.ceiling)
            state = select(moving & (ending != Status.NOT_FINITE), lanes.ahead, state)
            return lanes._replace(
                state=state,
                ahead=self.chain.step(noise, state, live),
                top=jnp.where(moving & (sighting.level > lanes.top), sighting.level, top),
                seen=lanes.seen + moving,
                ending=ending,
            ), state

        if self.tuning.unroll:  # with no array of noise between them, the steps fuse
            lanes = lax.optimization_barrier(lanes)  # fused with what went before, all is copied
            first_step, frames = lanes.seen, []
            for step in range(0, self.tuning.block, 2):
                noise = self.chain.draw_noise(key, first_step + step, 2)
                for i in range(2):
                    lanes, state = one_step(lanes, noise(np.int32(i)))
                    frames.append(state)
            return self.capped(lanes), jax.tree.map(lambda *states: jnp.stack(states), *frames)
        noise = self.chain.draw_noise(key, lanes.seen, self.tuning.block)
        lanes, film = lax.scan(
            lambda now, i: one_step(now, noise(i)), lanes, indices(self.tuning.block)
        )
        return self.capped(lanes), film

    def capped(self, lanes: Lanes) -> Lanes:
        too_long = (lanes.steps > self.max_steps) & ~lanes.idle & ~lanes.failed
        return lanes.mark(too_long, Status.PATH_TOO_LONG)
