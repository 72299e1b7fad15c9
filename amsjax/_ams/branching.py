"""The resampling kernel of Bréhier §2.4, by replay.

No path is stored. A replica is the state where it branched off, the stream that it has followed
since, and its maximum level. To branch from it at level z, a lane replays that stream up to the
first state strictly above z, and goes on from there with a stream of its own.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from amsjax._errors import Status
from amsjax._lanes.chain import IDLE, State
from amsjax._lanes.lanes import Lanes, Stepper
from amsjax._xla.kernels import select


class Replica(NamedTuple):
    """Enough to make a path again from its branch point on."""

    origin: State
    origin_level: Array  # −∞ for a path from the start, whose level nobody has looked at
    stream: Array  # also its rank of birth within the run


class Nursery(NamedTuple):
    """Lanes, each with the replica that it is making and the table row that this will fill."""

    lanes: Lanes
    child: Replica
    row: Array

    @classmethod
    def empty(cls, stepper: Stepper, count: int) -> "Nursery":
        lanes = stepper.idle_lanes(count)
        return cls(lanes, Replica(lanes.state, lanes.top, lanes.stream), lanes.stream)

    @property
    def replaying(self) -> Array:
        return self.lanes.stream != self.child.stream

    @property
    def complete(self) -> Array:
        """Whether the child's own path has reached A or B."""
        return self.lanes.ended & ~self.replaying

    @property
    def branching(self) -> Array:
        """Whether the replay stands on its first state above the level."""
        return self.replaying & self.lanes.crossed

    def release(self, mask: Array) -> "Nursery":
        return self._replace(lanes=self.lanes.mark(mask, IDLE))

    def conceive(
        self, mask: Array, row: Array, stream: Array, parent: Replica, level: Any
    ) -> "Nursery":
        """Begin to make a child of `parent` above `level`, or to follow `parent` if it is new."""
        ceiling = jnp.where(parent.stream == stream, jnp.inf, level)
        return Nursery(
            self.lanes.launch(mask, parent.origin, parent.stream, ceiling, parent.origin_level),
            select(mask, parent._replace(stream=stream), self.child),
            jnp.where(mask, row, self.row),
        )

    def branch_at_crossing(self) -> "Nursery":
        """Turn each replay that has crossed the level into the child."""
        lanes, crossed = self.lanes, self.branching
        lanes = lanes.mark(self.replaying & lanes.ended & ~crossed, Status.REPLAY_FAILED)
        return self._replace(
            lanes=lanes.launch(crossed, lanes.state, self.child.stream, jnp.inf, lanes.top),
            child=select(crossed, Replica(lanes.state, lanes.top, self.child.stream), self.child),
        )

    def advance_block(self, stepper: Stepper, run: Array) -> tuple["Nursery", Array]:
        """Move all lanes. Also returns the steps that each took, replays apart."""
        lanes = stepper.advance_block(self.lanes, run)
        steps = lanes.steps - self.lanes.steps
        return self._replace(lanes=lanes), jnp.where(self.replaying, 0, steps)


def newcomers(stepper: Stepper, run: Array, stream: Array) -> Replica:
    """Replicas that begin at the start."""
    level = jnp.full(stream.shape, -jnp.inf, stepper.chain.layout.level_dtype)
    return Replica(stepper.first_states(run, stream), level, stream)
