"""One pool of runs on one device, advanced by calls short enough to stay responsive."""

import time
from typing import Any

import jax
import numpy as np

from amsjax._driver import compiled
from amsjax._driver.ledger import Ledger
from amsjax._driver.scheme import Scheme
from amsjax._errors import AmsError, Status

_SECONDS_PER_CALL = 0.1
_MOST_TICKS = 2**24


class Worker:
    """Takes run numbers from the ledger and enters their results in it."""

    def __init__(self, scheme: Scheme, device: Any, ledger: Ledger, n_workers: int) -> None:
        self._scheme = jax.device_put(scheme, device)
        self._loop = compiled.loop_for(self._scheme, device)
        self._runs_per_call = compiled.sizes(self._scheme).runs_per_call
        self._ledger, self._n_workers = ledger, n_workers
        self._pool = self._loop.empty_pool(self._scheme)
        self._held = range(0)
        self._busy = False
        self._ticks = 1

    def advance(self) -> bool:
        """Make one call. Returns False, having made none, if there is nothing left to do."""
        if not self._held:
            self._held = self._ledger.hand_out(self._runs_per_call, self._n_workers)
        if not self._held and not self._busy:
            return False
        began = time.perf_counter()
        order = compiled.order(
            self._held.start, self._held.stop, self._ticks, self._ledger.has_waiting
        )
        self._pool, harvest = self._loop.advance_pool(self._scheme, self._pool, order)
        harvest = jax.device_get(harvest)
        ticks = int(harvest.ticks)
        if ticks:
            affordable = ticks * _SECONDS_PER_CALL / (time.perf_counter() - began)
            self._ticks = int(np.clip(affordable, 1, min(8 * self._ticks, _MOST_TICKS)))
        self._held, self._busy = range(int(harvest.next_run), self._held.stop), bool(harvest.busy)

        runs, reports = jax.tree.map(lambda c: c[: harvest.size], (harvest.runs, harvest.reports))
        columns = self._scheme.columns(reports)
        for row in np.flatnonzero(columns["status"])[:1]:
            report = jax.tree.map(lambda column, row=row: column[row], reports)
            cause = self._scheme.explain(Status(columns["status"][row]), report)
            raise AmsError(f"Run {runs[row]} failed: {cause}")
        tuning = self._scheme.tuning
        self._ledger.enter(runs, columns, ticks * tuning.lanes * tuning.block)
        return True
