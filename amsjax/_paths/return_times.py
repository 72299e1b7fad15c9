"""Return times of a stationary process (Cérou §4.1)."""

import dataclasses
import math
from typing import Any, Unpack

import numpy as np

from amsjax._checks import increasing_numbers, whole_number
from amsjax._driver.options import Options, RunOptions
from amsjax._estimates.estimate import Estimate
from amsjax._paths.ams import ams
from amsjax._paths.setup import DEFAULT_MAX_STEPS, levels_from_start, require_transition
from amsjax._problems.streams import side_key
from amsjax._problems.transition import Transition


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ReturnTimes:
    """level ↦ the mean time until the coordinate exceeds it. Each array follows `levels`.

    With p the probability of exceeding a level within the horizon T, the return time is
    −T / log(1 − p). That holds when it is much longer than the process's memory.

    Attributes:
        horizon: T.
        estimate: The AMS runs, whose `curve` is p.
        blocks: The direct simulation of independent blocks of length T, or None.
    """

    horizon: float
    estimate: Estimate
    blocks: Estimate | None

    @property
    def levels(self) -> np.ndarray:
        return self.estimate.curve.levels

    @property
    def return_time(self) -> np.ndarray:
        """By AMS."""
        return self._from_probability(self.estimate.curve.probability)

    @property
    def std_error(self) -> np.ndarray:
        curve = self.estimate.curve
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.return_time**2 / self.horizon * curve.std_error / (1 - curve.probability)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """A confidence interval for `return_time` at each level."""
        low, high = self.estimate.curve.interval(level)
        return self._from_probability(high), self._from_probability(low)

    @property
    def block(self) -> np.ndarray:
        """T over the fraction of blocks that exceed the level: for return times far above T."""
        with np.errstate(divide="ignore"):
            return self.horizon / self._block_fraction

    @property
    def modified_block(self) -> np.ndarray:
        """−T / log(1 − that fraction). Like `block`, it is infinite where no block got there."""
        return self._from_probability(self._block_fraction)

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.estimate.warnings

    def __repr__(self) -> str:
        columns = {"level": self.levels, "return time": self.return_time, "error": self.std_error}
        if self.blocks is not None:
            columns |= {"block": self.block, "modified block": self.modified_block}
        lines = ["".join(f"{name:>16}" for name in columns)]
        lines += ["".join(f"{v:16.4g}" for v in row) for row in zip(*columns.values(), strict=True)]
        return "\n".join([*lines, *(f"warning: {warning}" for warning in self.warnings)])

    @property
    def _block_fraction(self) -> np.ndarray:
        if self.blocks is None:
            raise AttributeError("No blocks were simulated. Pass n_blocks above 0.")
        return self.blocks.curve.probability

    def _from_probability(self, p: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return self.horizon / np.abs(np.log1p(-np.minimum(p, 1)))


def return_times(
    key: Any,
    problem: Transition,
    *,
    levels: Any = None,
    n_replicas: int = 100,
    k: int = 1,
    n_runs: int | None = None,
    n_blocks: int | None = None,
    replay: bool = True,
    max_steps: int = DEFAULT_MAX_STEPS,
    **options: Unpack[RunOptions],
) -> ReturnTimes:
    """Estimate the return time of every level up to `z_max`, from one set of AMS runs.

    Args:
        key, n_replicas, k, n_runs, replay, max_steps: As for `ams`.
        problem: It has a `horizon`, no `in_a` or `in_b`, and a `start` that draws from the
            stationary law. The levels are those of its coordinate.
        levels: Increasing levels, at most `z_max`. By default 41, from the start's median up.
        n_blocks: How many blocks to simulate directly for the two block estimators, rounded up to
            a multiple of `n_replicas`. By default they take as many steps as AMS; 0 for none.
        **options: How to run; see `RunOptions`.
    """
    how = Options.of("return_times", options)
    problem = require_transition(problem)
    if problem.horizon is None or problem.in_a is not None or problem.in_b is not None:
        raise ValueError(
            "problem must have a horizon and neither in_a nor in_b, so that a path runs for a "
            "fixed time unless it passes z_max."
        )
    if n_blocks is not None:
        n_blocks = whole_number("n_blocks", n_blocks, low=0, high=2**50)
    levels = levels_from_start(problem) if levels is None else increasing_numbers("levels", levels)
    if levels[-1] > problem.z_max:
        raise ValueError(f"levels must be at most z_max = {problem.z_max:g}, where paths stop.")
    shared: dict[str, Any] = {"n_replicas": n_replicas, "levels": levels, "max_steps": max_steps}
    estimate = ams(key, problem, k=k, n_runs=n_runs, replay=replay, **shared, **options)

    steps = round(problem.horizon / problem.dynamics.dt)
    if n_blocks is None:
        n_blocks = math.ceil(estimate.runs.steps.sum() / steps)
    blocks = None
    if n_blocks:
        # With z_max below every level, AMS stops before it splits: that is direct simulation.
        direct = dataclasses.replace(problem, in_b=lambda state: False, z_max=-1e38)
        n_batches = math.ceil(n_blocks / n_replicas)
        side = how.for_a_side_job().as_keywords()
        blocks = ams(side_key(key), direct, n_runs=n_batches, **shared, **side)
    return ReturnTimes(steps * problem.dynamics.dt, estimate, blocks)
