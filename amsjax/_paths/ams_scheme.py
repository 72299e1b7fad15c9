"""What the schemes that run AMS have in common."""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from amsjax._driver.scheme import static
from amsjax._estimates.runs import Columns
from amsjax._paths.chain import State
from amsjax._paths.path_scheme import PathScheme
from amsjax._paths.record import Record


class Report(NamedTuple):
    record: Record
    last_state: State


@dataclasses.dataclass(frozen=True)
class AmsScheme(PathScheme):
    """AMS with `n` replicas, of which at least `k` retire at each iteration."""

    n: int = static()
    k: int = static()

    def done(self, work: Any) -> Array:
        return work.record.done

    def columns(self, report: Report) -> Columns:
        return report.record.columns(self.n, self.k)
