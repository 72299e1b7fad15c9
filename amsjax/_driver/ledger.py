"""The host's book of runs: which are still to be handed out, and the results of those done."""

import threading

import numpy as np

from amsjax._driver.pool import VACANT, Pool
from amsjax._estimates.runs import Columns

NO_RUNS = np.zeros(0, np.int32)


def runs_in(pool: Pool) -> np.ndarray:
    """The numbers of the runs under way in a pool."""
    runs = np.asarray(pool.run)
    return runs[runs != VACANT]


class Ledger:
    """Shared by all workers. Results are kept by run number, whatever order they come in.

    Attributes:
        goal: Runs 0 to `goal` − 1 are wanted.
        prefix: All runs below this number are done.
        parked: Pools from a checkpoint, which wait for a worker.
    """

    def __init__(self, goal: int, expected: int) -> None:
        self.goal = goal
        self.prefix = self.n_done = self.lane_steps = 0
        self.parked: list[Pool] = []
        self._lock = threading.Lock()
        self._done = np.zeros(expected, bool)
        self._columns: Columns = {}
        self._highest = -1
        self._gaps, self._rest = NO_RUNS, range(0)

    @property
    def is_complete(self) -> bool:
        return self.prefix >= self.goal

    @property
    def n_waiting(self) -> int:
        return len(self._gaps) + len(self._rest)

    def deal(self, under_way: np.ndarray, rank: int, n_processes: int) -> None:
        """Take this process's share of the runs that are neither done nor under way anywhere."""
        reach = min(max(self._highest, int(under_way.max(initial=-1))) + 1, self.goal)
        self._make_room(reach)
        undone = self.prefix + np.flatnonzero(~self._done[self.prefix : reach])
        self._gaps = np.setdiff1d(undone, under_way)[rank::n_processes]
        self._rest = range(reach + rank, self.goal, n_processes)

    def hand_out(self, at_most: int) -> np.ndarray:
        """The lowest run numbers of the share."""
        with self._lock:
            gaps, self._gaps = self._gaps[:at_most], self._gaps[at_most:]
            rest, self._rest = self._rest[: at_most - len(gaps)], self._rest[at_most - len(gaps) :]
        return np.concatenate([gaps, np.arange(rest.start, rest.stop, rest.step)])

    def unpark(self) -> Pool | None:
        with self._lock:
            return self.parked.pop() if self.parked else None

    def enter(self, runs: np.ndarray, columns: Columns, lane_steps: int) -> None:
        with self._lock:
            self.lane_steps += lane_steps
            if not len(runs):
                return
            self._highest = max(self._highest, int(runs.max()))
            self._make_room(self._highest + 1)
            for name, values in columns.items():
                if name not in self._columns:
                    shape = len(self._done), *values.shape[1:]
                    self._columns[name] = np.zeros(shape, values.dtype)
                self._columns[name][runs] = values
            self.n_done += int(np.count_nonzero(~self._done[runs]))
            self._done[runs] = True
            beyond = self._done[self.prefix : self._highest + 1]
            self.prefix += len(beyond) if beyond.all() else int(beyond.argmin())

    def first(self, n_runs: int) -> Columns:
        """The results of runs 0 to `n_runs` − 1, which means something only where they are done."""
        with self._lock:
            return {name: column[:n_runs] for name, column in self._columns.items()}

    def done(self) -> np.ndarray:
        """A flag for each run, up to the highest that is done."""
        return self._done[: self._highest + 1].copy()

    def _make_room(self, size: int) -> None:
        if size > len(self._done):
            size = max(size, 2 * len(self._done))
            self._done = _grown(self._done, size)
            self._columns = {name: _grown(column, size) for name, column in self._columns.items()}


def _grown(column: np.ndarray, size: int) -> np.ndarray:
    grown = np.zeros((size, *column.shape[1:]), column.dtype)
    grown[: len(column)] = column
    return grown
