"""Watching a method at work, to report more than a probability."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from amsjax._estimates.runs import Columns
from amsjax._lanes.chain import Chain
from amsjax._lanes.lanes import Lanes


class Weighted(NamedTuple):
    """Some replicas of each run: arrays [run, replica], or that broadcast to it."""

    rows: Array
    tops: Array
    log_weight: Array
    mask: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Observer:
    """Hooks that a scheme calls with the observer's own `notes`.

    This one notes nothing, so the compiler drops whatever is computed for its arguments.
    """

    @property
    def reads_all_replicas(self) -> bool:
        """Whether `report` takes time in proportion to the number of replicas."""
        return False

    def blank(self, chain: Chain, slots: int, n: int) -> Any:
        return None

    def start(self, notes: Any, fresh: Array) -> Any:
        """New runs begin in these slots."""
        return notes

    def conceive(self, notes: Any, row: Array, parent: Array, mask: Array) -> Any:
        """These rows of the table of replicas will hold children of those."""
        return notes

    def branch(self, notes: Any, slot: Array, child: Array, lanes: Lanes, mask: Array) -> Any:
        """These lanes stand where the stream `child` leaves the stream of its parent."""
        return notes

    def file(
        self, notes: Any, chain: Chain, slot: Array, row: Array, lanes: Lanes, mask: Array
    ) -> Any:
        """The paths of these lanes take their rows in the table of replicas."""
        return notes

    def copy(self, notes: Any, row: Array, source: Array, mask: Array) -> Any:
        """These rows become copies of others."""
        return notes

    def retire(self, notes: Any, replicas: Weighted) -> Any:
        """These replicas keep their weights from now on."""
        return notes

    def report(self, notes: Any, working: Any) -> Any:
        """One row for each slot, as if its run ended with these `Weighted` replicas, if any."""
        return None

    def columns(self, report: Any, run: Any, status: Any) -> Columns:
        """Per-run results, from rows of reports."""
        return {}
