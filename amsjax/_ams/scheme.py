"""What the schemes that run AMS have in common."""

import abc
import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from amsjax._ams.record import Record
from amsjax._driver.scheme import operand, static
from amsjax._estimates.runs import Columns
from amsjax._estimates.summary import scientific
from amsjax._lanes.chain import State
from amsjax._lanes.crew import Crew
from amsjax._lanes.observer import Observer, Weighted
from amsjax._lanes.path_scheme import PathScheme
from amsjax._xla.kernels import indices


class Report(NamedTuple):
    record: Record
    last_state: State
    observed: Any


@dataclasses.dataclass(frozen=True)
class AmsScheme(PathScheme):
    """AMS with `n` replicas, of which at least `k` retire at each iteration."""

    n: int = static()
    k: int = static()
    observer: Observer = operand()

    @property
    def crew(self) -> Crew:
        return Crew(self.slots, self.tuning.lanes // self.slots, self.n)

    def done(self, work: Any) -> Array:
        return work.record.done

    @abc.abstractmethod
    def level_of(self, work: Any) -> Array:
        """The level that each run has reached."""

    def standing(self, work: Any, slot: int) -> str:
        record = jax.tree.map(lambda column: np.asarray(column)[slot : slot + 1], work.record)
        if not record.iterations[0]:
            return "first paths"
        level, z_max = np.asarray(self.level_of(work))[slot], float(self.stepper.chain.z_max)
        chance = scientific(record.log_weight(self.n, self.k)[0] + math.log(self.n), 2)
        return f"level {min(level, z_max):.4g} of {z_max:g}, p = {chance}"

    def weighted(self, record: Record, tops: Array, mask: Array) -> Weighted:
        """All replicas, at the weight of the working ones."""
        log_weight = record.log_weight(self.n, self.k)[:, None]
        return Weighted(self.crew.run_rows(indices(self.n)), tops, log_weight, mask)

    def columns(self, report: Report) -> Columns:
        record = report.record
        observed = self.observer.columns(report.observed, record.run, record.status)
        return record.columns(self.n, self.k) | observed
