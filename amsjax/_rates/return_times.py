"""Return times of a stationary process (Cérou §4.1)."""

import dataclasses
import math
from typing import Any, Unpack, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._ams.method import run_ams
from amsjax._ams.plan import AmsPlan
from amsjax._checks import finite_number, increasing_numbers, require_host, whole_number
from amsjax._driver.options import Options, RunOptions
from amsjax._estimates.curve import Curve
from amsjax._estimates.estimate import Estimate
from amsjax._estimates.expectations import OVERALL
from amsjax._estimates.runs import Runs
from amsjax._lanes.rules import depends_on_time
from amsjax._lanes.setup import DEFAULT_MAX_STEPS, levels_from_start, require_transition
from amsjax._problems.calling import call, real_scalar
from amsjax._problems.jumps import JumpProcess
from amsjax._problems.observables import Observable
from amsjax._problems.streams import side_key
from amsjax._problems.transition import Transition

_PASSED = "passed"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ReturnTimes(Estimate, methods=("return_times",)):
    """level ↦ the mean time until the coordinate exceeds it. Each array follows `levels`.

    With p the probability of exceeding a level within the horizon T, the return time is
    −T / log(1 − p). That holds when it is much longer than the process's memory. As an `Estimate`,
    this is p at `z_max`, and its `curve` is p at every level.
    """

    @property
    def levels(self) -> np.ndarray:
        return np.array(self.settings["return_levels"])

    @property
    def curve(self) -> Curve:
        with np.errstate(divide="ignore"):
            return Curve(self.levels, np.log(self.runs[OVERALL + _PASSED]))

    @property
    def return_time(self) -> np.ndarray:
        """By AMS."""
        return self._from_probability(self.curve.probability)

    @property
    @np.errstate(divide="ignore", invalid="ignore")
    def return_time_std_error(self) -> np.ndarray:
        slope = self.return_time**2 / self.settings["horizon"] / (1 - self.curve.probability)
        return np.abs(slope) * self.curve.std_error

    def return_time_interval(self, confidence: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """A confidence interval for `return_time` at each level."""
        low, high = self.curve.interval(confidence)
        return self._from_probability(high), self._from_probability(low)

    @property
    @np.errstate(divide="ignore")
    def block(self) -> np.ndarray:
        """T over the fraction of direct blocks that exceed the level: for times far above T."""
        return self.settings["horizon"] / self._block_fraction

    @property
    def modified_block(self) -> np.ndarray:
        """−T / log(1 − that fraction). Like `block`, it is infinite where no block got there."""
        return self._from_probability(self._block_fraction)

    def __repr__(self) -> str:
        columns = {
            "level": self.levels,
            "return time": self.return_time,
            "error": self.return_time_std_error,
        }
        if "blocks" in self.runs:
            columns |= {"block": self.block, "modified block": self.modified_block}
        lines = ["".join(f"{name:>16}" for name in columns)]
        lines += ["".join(f"{v:16.4g}" for v in row) for row in zip(*columns.values(), strict=True)]
        return "\n".join([*lines, *super().__repr__().splitlines()[2:]])

    @property
    def _block_fraction(self) -> np.ndarray:
        if "blocks" not in self.runs:
            raise AttributeError("No blocks were simulated. Pass n_blocks above 0.")
        return self.runs.block_hits.sum(axis=0) / self.runs.blocks.sum()

    @np.errstate(divide="ignore")
    def _from_probability(self, p: np.ndarray) -> np.ndarray:
        return self.settings["horizon"] / np.abs(np.log1p(-np.minimum(p, 1)))


def return_times(
    key: Any,
    problem: Transition,
    *,
    levels: Any = None,
    n_replicas: int = 100,
    k: int = 1,
    n_runs: int | None = None,
    lead_in: float | None = None,
    n_blocks: int | None = None,
    replay: bool = True,
    max_steps: int = DEFAULT_MAX_STEPS,
    **options: Unpack[RunOptions],
) -> ReturnTimes:
    """Estimate the return time of every level up to `z_max`, from one set of AMS runs.

    Args:
        key, n_replicas, k, n_runs, replay, max_steps: As for `ams`.
        problem: It has a `horizon`, no `in_a` or `in_b`, and a `start` that draws from the
            stationary law or is forgotten within `lead_in`. The levels are its coordinate's.
        levels: Increasing levels, at most `z_max`. By default 41, from the start's median up.
        lead_in: The time for which paths run, and are split, before they count. By default half
            the horizon. AMS never redraws a start, so without it the runs would all but miss the
            paths that are high from the outset, and p would usually come out too low.
        n_blocks: How many blocks to simulate directly for the two block estimators, rounded up to
            a multiple of `n_replicas`. By default they take as many steps as AMS; 0 for none.
        **options: How to run; see `RunOptions`.
    """
    how = Options.of("return_times", options)
    require_host("return_times", (key, require_transition(problem)))
    if problem.horizon is None or problem.in_a is not None or problem.in_b is not None:
        raise ValueError(
            "problem must have a horizon and neither in_a nor in_b, so that a path runs for a "
            "fixed time unless it passes z_max."
        )
    if depends_on_time(dataclasses.replace(problem, horizon=None, in_a=_never)):
        raise ValueError("problem must be stationary: it can have no memory and no function of t.")
    if n_blocks is not None:
        n_blocks = whole_number("n_blocks", n_blocks, low=0, high=2**50)
    levels = levels_from_start(problem) if levels is None else increasing_numbers("levels", levels)
    if levels[-1] > problem.z_max:
        raise ValueError(f"levels must be at most z_max = {problem.z_max:g}, where paths stop.")
    dt = problem.dynamics._interval
    lead_in = problem.horizon / 2 if lead_in is None else finite_number("lead_in", lead_in)
    if lead_in < 0:
        raise ValueError(f"lead_in must be at least 0, not {lead_in}.")
    counted, uncounted = round(problem.horizon / dt), round(lead_in / dt)
    opening, dynamics = (uncounted - 0.5) * dt, problem.dynamics
    if isinstance(dynamics, JumpProcess):  # the state in which the lead-in ends counts too
        counted, uncounted = problem.horizon, lead_in
        opening, dynamics = lead_in, dataclasses.replace(dynamics, stops=[lead_in])
    has_jumps = isinstance(dynamics, JumpProcess)

    def counted_level(state: Any, t: Array) -> Array:
        level = real_scalar("coordinate", call("coordinate", problem.coordinate, state, context={}))
        return jnp.where(t >= opening if has_jumps else t > opening, level, -jnp.inf)

    longer = dataclasses.replace(
        problem,
        dynamics=dynamics,
        horizon=(uncounted + counted) * dt,
        in_b=lambda state, t: counted_level(state, t) > problem.z_max,
    )
    passed = dataclasses.replace(
        Observable.maximum(counted_level), final=lambda top: top > jnp.array(levels)
    )
    if how.max_seconds is not None and n_blocks != 0:  # half for the blocks
        how = dataclasses.replace(how, max_seconds=how.max_seconds / 2)
    plan = AmsPlan.of(n_replicas, k, n_runs, max_steps, how, replay)
    settings = {"return_levels": levels, "horizon": counted * dt}
    estimate = run_ams(key, longer, plan, {_PASSED: passed}, None, "return_times", **settings)
    if n_blocks is None and has_jumps:  # a branch is about half a block
        n_blocks = math.ceil((plan.n + estimate.runs.resampled / 2).sum())
    elif n_blocks is None:
        n_blocks = math.ceil(estimate.runs.steps.sum() / (uncounted + counted))
    if n_blocks:
        # With z_max below every level, AMS stops before it splits: that is direct simulation.
        direct = dataclasses.replace(longer, z_max=-1e38)
        side = dataclasses.replace(how.for_a_stage("blocks"), max_seconds=how.max_seconds)
        plan = AmsPlan.of(plan.n, 1, math.ceil(n_blocks / plan.n), max_steps, side)
        estimate = _with_blocks(estimate, run_ams(side_key(key), direct, plan, {_PASSED: passed}))
    return cast(ReturnTimes, estimate)


def _with_blocks(estimate: Estimate, blocks: Estimate) -> Estimate:
    """The blocks' counts, shared out among the runs so that they are saved and merged with them."""
    n, owner = blocks.settings["n_replicas"], np.arange(blocks.n_runs) % estimate.n_runs
    hits = np.rint(n * blocks.runs[OVERALL + _PASSED]).astype(np.int64)
    columns = {name: estimate.runs[name] for name in estimate.runs.keys()}
    columns["blocks"] = n * np.bincount(owner, minlength=estimate.n_runs)
    columns["block_hits"] = np.zeros((estimate.n_runs, hits.shape[1]), np.int64)
    np.add.at(columns["block_hits"], owner, hits)
    return dataclasses.replace(estimate, runs=Runs(columns))._after(blocks.cost)


def _never(state: Any) -> bool:
    return False
