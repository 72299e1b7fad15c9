"""Several threads on one run.

XLA runs two loops of one program side by side only by chance, but two programs always. So between
calls of the main loop, each team does a share of the steps in a call of its own.
"""

import concurrent.futures
import functools
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from amsjax._driver.pool import Pool
from amsjax._driver.scheme import Scheme
from amsjax._xla.settings import permissive

_FIRST_TRIAL_SECONDS = 0.05
_SPELL_PER_TRIAL = 16


class Teams(NamedTuple):
    """`Scheme.share` and `Scheme.joined`, compiled."""

    share: Any
    joined: Any

    def advance(self, scheme: Scheme, pool: Pool, until: float) -> tuple[Pool, int]:
        """Go on until that time or the end of the run. Also returns the steps taken."""
        work, steps, x64 = pool.work, 0, jax.enable_x64.value

        def share(team: int) -> Any:
            with jax.enable_x64(x64), permissive():
                return jax.block_until_ready(self.share(scheme, work, np.int32(team)))

        while True:
            # Calls from one thread would run one after the other.
            others = _helpers(scheme.tuning.teams - 1).map(share, range(1, scheme.tuning.teams))
            work, effort, is_done = self.joined(scheme, work, [share(0), *others])
            steps += int(effort)
            if is_done or time.perf_counter() >= until:
                return pool._replace(work=work), steps


@functools.cache
def _helpers(count: int) -> concurrent.futures.Executor:
    return concurrent.futures.ThreadPoolExecutor(count, "amsjax-team")


class Referee:
    """Says when teams pay. Short paths leave them too little to do, and the runs are the same.

    It tries the slower way again now and then, ever more seldom.
    """

    def __init__(self) -> None:
        self.wants_teams = True
        self._speeds: dict[bool, float] = {}
        self._steps = self._seconds = self._total_seconds = 0.0
        self._spell = _FIRST_TRIAL_SECONDS

    def note(self, steps: int, seconds: float) -> None:
        self._steps, self._seconds = self._steps + steps, self._seconds + seconds
        if self._seconds < self._spell:
            return
        speeds, tried = self._speeds, self.wants_teams
        speeds[tried] = self._steps / self._seconds
        self._total_seconds += self._seconds
        self._steps = self._seconds = 0.0
        trial = max(_FIRST_TRIAL_SECONDS, self._total_seconds / _SPELL_PER_TRIAL)
        if len(speeds) == 1:
            self.wants_teams, self._spell = not tried, trial
        else:
            self.wants_teams, self._spell = speeds[True] > speeds[False], _SPELL_PER_TRIAL * trial
            speeds.clear()
