"""What the schemes that find branch points by replay have in common."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._ams.branching import Nursery, Replica
from amsjax._ams.scheme import AmsScheme
from amsjax._driver.scheme import static
from amsjax._lanes.lanes import Lanes
from amsjax._xla.kernels import select, take
from amsjax._xla.packing import can_pack, packed, unpacked

_FULL_REPLAYS = 8  # of a run's first children, so that a step which does not repeat is found out


@dataclasses.dataclass(frozen=True)
class ReplayingAms(AmsScheme):
    """Its work has a `nursery`, a table of `replicas`, a `record` and the observer's `notes`."""

    n_rungs: int = static()  # of each replica's ladder; 0 for none

    def lanes_of(self, work: Any) -> Lanes:
        return work.nursery.lanes

    def empty_nursery(self) -> Nursery:
        return Nursery.empty(self.stepper, self.slots * self.n, self.n_rungs)

    def as_rows(self, replicas: Replica) -> Any:
        """Replicas in the form that their table has."""
        return packed(replicas) if can_pack(replicas) and not self.tuning.on_cpu else replicas

    def replicas_at(self, work: Any, rows: Array) -> Replica:
        found = take(work.replicas, rows)
        return found if isinstance(found, Replica) else unpacked(found, work.nursery.child)

    def conceive(
        self,
        work: Any,
        mask: Array,
        row: Array,
        stream: Array,
        parent_row: Array,
        parent: Replica,
        level: Array,
    ) -> Any:
        """In the masked lanes, begin one of the n first paths or a child above `level`."""
        crew, nursery, starting = self.crew, work.nursery, stream < self.n
        parent_row = crew.lane_rows(parent_row)
        steps: Any = np.int32(0)
        if (ladders := nursery.ladders) is not None:
            rung, found = ladders.last_not_past(parent_row, level)
            found &= stream >= self.n + _FULL_REPLAYS
            is_there = rung.level > level  # then the replay has nothing to do
            top = jnp.where(is_there, rung.level, rung.beaten)
            parent = select(found, Replica(rung.state, top, parent.stream), parent)
            steps = jnp.where(found, rung.steps + is_there, 0)
            nursery = nursery._replace(ladders=ladders.cleared(crew.lane_rows(row), mask))
        first = self.stepper.first_states(crew.to_lanes(work.record.run), stream, mask & starting)
        newcomer = Replica(first, jnp.full_like(level, -jnp.inf), stream)
        parent = select(starting, newcomer, parent)
        return work._replace(
            nursery=self.stepper.disguised(nursery).conceive(
                mask, row, stream, parent, level, steps
            ),
            notes=self.observer.conceive(
                work.notes, crew.lane_rows(row), parent_row, mask & ~starting
            ),
        )

    def advance_block(self, work: Any) -> tuple[Nursery, Array]:
        crew, nursery = self.crew, work.nursery
        run, rows = crew.to_lanes(work.record.run), crew.lane_rows(nursery.row)
        return nursery.advance_block(self.stepper, run, rows)

    def branch_at_crossing(self, work: Any) -> Any:
        """Turn the replays that have crossed into children."""
        nursery = work.nursery
        notes = self.observer.branch(
            work.notes, self.crew.slot, nursery.child.stream, nursery.lanes, nursery.branching
        )
        nursery = self.stepper.disguised(nursery).branch_at_crossing()
        return work._replace(nursery=nursery, notes=notes)

    def note_complete(self, work: Any) -> Any:
        """The observer's notes, once it has seen the finished children."""
        nursery, crew = work.nursery, self.crew
        rows = crew.lane_rows(nursery.row)
        return self.observer.file(
            work.notes, self.stepper.chain, crew.slot, rows, nursery.lanes, nursery.complete
        )
