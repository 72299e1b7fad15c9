"""Who branched from whom, and where: enough to make any path of a run again."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._driver.scheme import static
from amsjax._estimates.runs import Columns
from amsjax._lanes.chain import IN_B, Chain
from amsjax._lanes.lanes import Lanes
from amsjax._lanes.observer import Observer, Weighted
from amsjax._lanes.steering import as_steered
from amsjax._xla.kernels import put


class Births(NamedTuple):
    """Tables [run × stream]."""

    parent: Array
    fork: Array  # the steps along the parent's stream up to the branch point
    steps_to_b: Array  # the steps along its own stream, or −1 if it ended in A


class Lineage(NamedTuple):
    """A path as pieces of streams, from the start on."""

    streams: list[int]
    steps: list[int]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FamilyTree(Observer):
    """Notes the birth of each of a run's first `capacity` paths."""

    capacity: int = static()

    @property
    def reads_all_replicas(self) -> bool:
        return True

    def blank(self, chain: Chain, slots: int, n: int) -> Births:
        return Births(*jnp.zeros((3, slots * self.capacity + 1), jnp.int32))

    def branch(self, notes: Births, slot: Array, child: Array, lanes: Lanes, mask: Array) -> Births:
        rows, kept = slot * self.capacity + child, mask & (child < self.capacity)
        parent, fork = put((notes.parent, notes.fork), rows, (lanes.stream, lanes.steps), kept)
        return notes._replace(parent=parent, fork=fork)

    def file(
        self, notes: Births, chain: Chain, slot: Array, row: Array, lanes: Lanes, mask: Array
    ) -> Births:
        rows, kept = slot * self.capacity + lanes.stream, mask & (lanes.stream < self.capacity)
        steps = jnp.where(lanes.ending == IN_B, lanes.steps, -1)
        return notes._replace(steps_to_b=put(notes.steps_to_b, rows, steps, kept))

    def report(self, notes: Births, working: Weighted) -> Any:
        return jax.tree.map(lambda table: table[:-1].reshape(-1, self.capacity), notes)

    def columns(self, report: Births, run: Any, status: Any) -> Columns:
        return report._asdict()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WeighedFamilyTree(FamilyTree):
    """For steered paths, which are filed only if they reach B, each with a weight of its own."""

    def blank(self, chain: Chain, slots: int, n: int) -> Any:
        births = super().blank(chain, slots, n)
        return births, jnp.zeros(births.fork.shape, float)

    def start(self, notes: Any, fresh: Array) -> Any:
        births, stale = notes[0], jnp.append(jnp.repeat(fresh, self.capacity), False)
        return births._replace(steps_to_b=jnp.where(stale, -1, births.steps_to_b)), notes[1]

    def branch(self, notes: Any, slot: Array, child: Array, lanes: Lanes, mask: Array) -> Any:
        return super().branch(notes[0], slot, child, lanes, mask), notes[1]

    def file(
        self, notes: Any, chain: Chain, slot: Array, row: Array, lanes: Lanes, mask: Array
    ) -> Any:
        rows, kept = slot * self.capacity + lanes.stream, mask & (lanes.stream < self.capacity)
        log_weights = put(notes[1], rows, as_steered(lanes.state).log_weight, kept)
        return super().file(notes[0], chain, slot, row, lanes, mask), log_weights

    def columns(self, report: Any, run: Any, status: Any) -> Columns:
        return report[0]._asdict() | {"log_weights": report[1]}


def lineages_to_b(births: Births, n_replicas: int, n_paths: int) -> list[Lineage]:
    """The paths that reached B, from one run's births. None of them was ever retired."""
    parent, fork = births.parent.tolist(), births.fork.tolist()
    lineages = []
    for last in np.flatnonzero(births.steps_to_b[:n_paths] >= 0).tolist():
        streams, steps = [last], [int(births.steps_to_b[last])]
        while streams[-1] >= n_replicas:
            steps.append(fork[streams[-1]])
            streams.append(parent[streams[-1]])
        lineages.append(Lineage(streams[::-1], steps[::-1]))
    return lineages
