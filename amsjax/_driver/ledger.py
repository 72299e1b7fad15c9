"""The host's book of runs: which are still to be handed out, and the results of those done."""

import collections
import threading

import numpy as np

from amsjax._estimates.runs import Columns


class Ledger:
    """Shared by all workers. Results are kept by run number, whatever order they come in."""

    def __init__(self, n_runs: int) -> None:
        self.n_runs = n_runs
        self.n_done = 0
        self.lane_steps = 0
        self._lock = threading.Lock()
        self._waiting = collections.deque([range(n_runs)])
        self._columns: Columns = {}

    @property
    def has_waiting(self) -> bool:
        return bool(self._waiting)

    def hand_out(self, at_most: int, n_workers: int) -> range:
        """The lowest run numbers left: fewer toward the end, so that workers end together."""
        with self._lock:
            if not self._waiting:
                return range(0)
            waiting = self._waiting.popleft()
            size = min(at_most, len(waiting) // (2 * n_workers) + 1)
            if waiting[size:]:
                self._waiting.appendleft(waiting[size:])
            return waiting[:size]

    def enter(self, runs: np.ndarray, columns: Columns, lane_steps: int) -> None:
        with self._lock:
            for name, values in columns.items():
                if name not in self._columns:
                    self._columns[name] = np.zeros((self.n_runs, *values.shape[1:]), values.dtype)
                self._columns[name][runs] = values
            self.n_done += len(runs)
            self.lane_steps += lane_steps

    def columns(self) -> Columns:
        return self._columns
