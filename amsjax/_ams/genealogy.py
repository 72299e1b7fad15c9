"""Which first path each replica descends from, and the error bar that this gives a single run."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._checks import is_traced
from amsjax._estimates import summary
from amsjax._estimates.runs import Columns
from amsjax._estimates.single_run import GenealogicalEstimate, variance_from_genealogy
from amsjax._lanes.chain import IN_B, Chain
from amsjax._lanes.lanes import Lanes
from amsjax._lanes.observer import Observer, Weighted
from amsjax._xla.kernels import computed_once, indices, put, take
from amsjax._xla.numerics import widen

_NOT_IN_B = -1


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AmsEstimate(GenealogicalEstimate, methods=("ams",)):
    """A single run has an error bar, from its genealogy."""

    @property
    def _stands_alone(self) -> bool:
        if self.n_runs > 1 or "ancestors" not in self.runs:
            return False
        ancestors = self.runs.ancestors  # 0 if the run came from a file that had none
        return is_traced(ancestors) or bool(np.any(ancestors > 0))

    @property
    def _own_variance(self) -> Any:
        # Retiring K replicas leaves two weighted ones apart with the chance 1 − K/n².
        n, (xp, resampled) = self.settings["n_replicas"], summary.as_numbers(self.runs.resampled)
        variance = variance_from_genealogy(
            self.runs.ancestors, math.log1p(-1 / n) - resampled / n**2
        )
        # That estimate is noisy, and no coordinate does better than the committor.
        ideal = -xp.expm1(summary.as_numbers(self.runs.log_probability)[1] / n)
        return xp.maximum(variance, ideal)[..., 0]


class Notes(NamedTuple):
    ancestor: Array  # a table [run × replica]
    in_b: Array
    others: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Genealogy(Observer):
    """Notes ancestors, beside what another observer notes."""

    other: Observer

    @property
    def reads_all_replicas(self) -> bool:
        return True

    def blank(self, chain: Chain, slots: int, n: int) -> Notes:
        rows = indices(slots * n + 1)
        return Notes(rows, rows < 0, self.other.blank(chain, slots, n))

    def start(self, notes: Notes, fresh: Array) -> Notes:
        """The first paths fill the rows in order, so each is named by its row."""
        rows = indices(len(notes.ancestor))
        stale = jnp.append(jnp.repeat(fresh, (len(rows) - 1) // len(fresh)), False)
        others = self.other.start(notes.others, fresh)
        return Notes(jnp.where(stale, rows, notes.ancestor), notes.in_b, others)

    def conceive(self, notes: Notes, row: Array, parent: Array, mask: Array) -> Notes:
        ancestor = put(notes.ancestor, row, computed_once(take(notes.ancestor, parent)), mask)
        return Notes(ancestor, notes.in_b, self.other.conceive(notes.others, row, parent, mask))

    def branch(self, notes: Notes, slot: Array, child: Array, lanes: Lanes, mask: Array) -> Notes:
        return notes._replace(others=self.other.branch(notes.others, slot, child, lanes, mask))

    def file(
        self, notes: Notes, chain: Chain, slot: Array, row: Array, lanes: Lanes, mask: Array
    ) -> Notes:
        others = self.other.file(notes.others, chain, slot, row, lanes, mask)
        return Notes(notes.ancestor, put(notes.in_b, row, lanes.ending == IN_B, mask), others)

    def copy(self, notes: Notes, row: Array, source: Array, mask: Array) -> Notes:
        own = notes.ancestor, notes.in_b
        ancestor, in_b = put(own, row, computed_once(take(own, source)), mask)
        return Notes(ancestor, in_b, self.other.copy(notes.others, row, source, mask))

    def retire(self, notes: Notes, replicas: Weighted) -> Notes:
        return notes._replace(others=self.other.retire(notes.others, replicas))

    def report(self, notes: Notes, working: Weighted) -> Any:
        ancestor, in_b = take((notes.ancestor, notes.in_b), working.rows)
        others = self.other.report(notes.others, working)
        return jnp.where(in_b & working.mask, ancestor, _NOT_IN_B), others

    @np.errstate(divide="ignore", invalid="ignore")
    def columns(self, report: Any, run: Any, status: Any) -> Columns:
        xp = run.__array_namespace__()
        families = xp.sort(report[0], axis=1)
        place = xp.arange(families.shape[1])
        is_first = xp.diff(families, axis=1, prepend=_NOT_IN_B) != 0
        rank = place - xp.maximum.accumulate(xp.where(is_first, place, 0), axis=1)
        in_b = families != _NOT_IN_B
        squares = xp.where(in_b, 2.0 * rank + 1, 0).sum(axis=1)  # of the families' sizes
        ancestors = widen(in_b.sum(axis=1)) ** 2.0 / xp.maximum(squares, 1)
        own = {"ancestors": xp.where(status == 0, ancestors, math.nan)}
        return self.other.columns(report[1], run, status) | own
