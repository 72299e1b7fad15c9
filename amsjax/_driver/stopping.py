"""Reasons to stop before all runs are done: enough accuracy, or a request to terminate."""

import contextlib
import math
import signal
import threading
from collections.abc import Iterator

from amsjax._driver import peers
from amsjax._driver.job import Job
from amsjax._driver.ledger import Ledger
from amsjax._estimates.estimate import Cost

_FIRST_LOOK = 64  # fewer runs say too little about their own spread
_GROWTH = 1.1
_MOST_ZEROS = 100_000  # an estimate of 0 has no relative error, and may stay 0 for ever
_PREEMPTION_NOTICE = "RECEIVED_PREEMPTION_NOTICE"  # the name that XLA gives it


class Accuracy:
    """Lowers the ledger's goal to the first prefix of runs that meets `rtol`.

    It looks at prefixes of set lengths, so the outcome does not depend on timing.
    """

    def __init__(self, rtol: float | None, job: Job, ledger: Ledger) -> None:
        self._rtol, self._job, self._ledger = rtol, job, ledger
        self._next_look = _FIRST_LOOK

    def look(self) -> None:
        ledger = self._ledger
        while self._rtol is not None and self._next_look <= min(ledger.prefix, ledger.goal):
            error = self._relative_error(self._next_look)
            if error <= self._rtol or (math.isnan(error) and self._next_look > _MOST_ZEROS):
                ledger.goal = self._next_look
            self._next_look = math.ceil(self._next_look * _GROWTH)

    def shortfall(self, n_runs: int) -> tuple[str, ...]:
        """A warning, if the first `n_runs` runs do not meet `rtol`."""
        if self._rtol is None or (error := self._relative_error(n_runs)) <= self._rtol:
            return ()
        return (
            f"The relative error is {error:.2g} after {n_runs:,} runs, short of rtol = "
            f"{self._rtol:g}. Allow more runs or more time.",
        )

    def _relative_error(self, n_runs: int) -> float:
        return self._job.estimate(self._ledger.first(n_runs), Cost())._relative_error


def jax_caught_sigterm() -> bool:
    """Whether a process of this job has had a SIGTERM that never reached Python.

    `jax.distributed.initialize` installs a handler that only posts a notice, within a second.
    """
    return peers.is_posted(_PREEMPTION_NOTICE)


@contextlib.contextmanager
def deferring_sigterm(wanted: bool) -> Iterator[threading.Event]:
    """Turn SIGTERM into an event. If that is set, by anyone, deliver SIGTERM on the way out."""
    received = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield received
        return
    previous = signal.getsignal(signal.SIGTERM)
    if wanted:
        signal.signal(signal.SIGTERM, lambda *_: received.set())
    try:
        yield received
    finally:
        if wanted or received.is_set():  # this displaces JAX's handler, which would swallow it
            signal.signal(signal.SIGTERM, signal.SIG_DFL if previous is None else previous)
        if received.is_set():
            signal.raise_signal(signal.SIGTERM)
