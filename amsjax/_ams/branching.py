"""The resampling kernel of Bréhier §2.4, by replay.

No path is stored. A replica is the state where it branched off, the stream that it has followed
since, and its maximum level. To branch from it at level z, a lane replays that stream up to the
first state strictly above z, and goes on from there with a stream of its own.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from amsjax._ams.ladders import Ladders
from amsjax._errors import Status
from amsjax._lanes.chain import IDLE, State
from amsjax._lanes.costly import NEVER, CostlyStepper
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
    ladders: Ladders | None = None

    @classmethod
    def empty(cls, stepper: Stepper, n_replicas: int, n_rungs: int) -> "Nursery":
        lanes = stepper.idle_lanes(stepper.tuning.lanes)
        ladders = Ladders.empty(lanes, n_replicas, n_rungs) if n_rungs else None
        return cls(lanes, Replica(lanes.state, lanes.top, lanes.stream), lanes.stream, ladders)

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
        self, mask: Array, row: Array, stream: Array, parent: Replica, level: Any, steps: Any
    ) -> "Nursery":
        """Begin to make a child of `parent` above `level`, or to follow `parent` if it is new.

        The parent's origin lies so many `steps` along its stream.
        """
        ceiling = jnp.where(parent.stream == stream, jnp.inf, level)
        return self._replace(
            lanes=self.lanes.launch(
                mask, parent.origin, parent.stream, ceiling, parent.origin_level, steps
            ),
            child=select(mask, parent._replace(stream=stream), self.child),
            row=jnp.where(mask, row, self.row),
        )

    def branch_at_crossing(self) -> "Nursery":
        """Turn each replay that has crossed the level into the child."""
        lanes, crossed = self.lanes, self.branching
        lanes = lanes.mark(self.replaying & lanes.ended & ~crossed, Status.REPLAY_FAILED)
        return self._replace(
            lanes=lanes.launch(crossed, lanes.state, self.child.stream, jnp.inf, lanes.top),
            child=select(crossed, Replica(lanes.state, lanes.top, self.child.stream), self.child),
        )

    def advance_block(self, stepper: Stepper, run: Array, rows: Array) -> tuple["Nursery", Array]:
        """Move all lanes, whose children have these table rows.

        Also returns the steps that each took, replays apart.
        """
        if self.ladders is None:
            lanes, ladders = stepper.advance_block(self.lanes, run), None
        else:
            assert isinstance(stepper, CostlyStepper)
            lanes, beaten = stepper.advance_to_records(self.lanes, run, self.due)
            ladders = self.ladders.climbed(rows, lanes, beaten)
        steps = lanes.steps - self.lanes.steps
        return self._replace(lanes=lanes, ladders=ladders), jnp.where(self.replaying, 0, steps)

    @property
    def due(self) -> Array:
        """For each lane, the steps from which on it pauses at a record."""
        due = NEVER if self.ladders is None else self.ladders.due
        return jnp.where(self.replaying, NEVER, due).astype(jnp.int32)
