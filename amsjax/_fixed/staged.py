"""What both methods share. M levels cut a path into stages 0 to M, and the last stage ends in B."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._driver.options import Options
from amsjax._driver.scheme import operand, static
from amsjax._driver.tuning import power_of_two_below
from amsjax._estimates.runs import Columns
from amsjax._lanes.chain import IN_B, Chain, State
from amsjax._lanes.crew import Crew
from amsjax._lanes.lanes import Lanes, Stepper
from amsjax._lanes.path_scheme import PathScheme
from amsjax._lanes.setup import make_stepper
from amsjax._xla.kernels import take
from amsjax._xla.numerics import LongSum


class Progress(NamedTuple):
    """One entry for each run."""

    run: Array
    done: Array
    status: Array
    steps: LongSum

    @classmethod
    def opening(cls, run: Array) -> "Progress":
        """A negative `run` is a vacant slot."""
        return cls(run, run < 0, jnp.zeros_like(run), LongSum.zeros(run.shape))


class Report(NamedTuple):
    progress: Progress
    counts: Any
    last_state: State


def has_arrived(lanes: Lanes) -> Array:
    """Whether a lane has reached the end of its stage. A state in B is past every level."""
    return lanes.crossed | (lanes.ending == IN_B)


@dataclasses.dataclass(frozen=True)
class StagedScheme(PathScheme):
    """Runs of `n` first paths, each run with a crew of neighbouring lanes."""

    n: int = static()
    ceilings: Array = operand()  # where each stage ends: the levels, then +∞

    @property
    def n_levels(self) -> int:
        return len(self.ceilings) - 1

    @property
    def crew(self) -> Crew:
        return Crew(self.slots, self.tuning.lanes // self.slots, self.n)

    def done(self, work: Any) -> Array:
        return work.progress.done

    def set_off(
        self, lanes: Lanes, mask: Array, state: State, stream: Array, stage: Array
    ) -> Lanes:
        """Begin a stage. A state that has jumped past its end as well arrives in no steps."""
        return lanes.launch(mask, state, stream, take(self.ceilings, stage), -jnp.inf)

    def account(self, progress: Progress, before: Lanes, after: Lanes) -> Progress:
        """Count the steps of a block, and end the runs in which a lane has failed."""
        steps = self.crew.by_run(after.steps - before.steps).sum(axis=1)
        failure = self.crew.worst_failure(after)
        failing = (failure > 0) & ~progress.done
        return progress._replace(
            done=progress.done | failing,
            status=jnp.where(failing, failure, progress.status),
            steps=progress.steps.plus(steps),
        )


def stage_columns(progress: Progress, arrivals: Any, log_reach: Any, resampled: Any) -> Columns:
    """Per-run results. `log_reach` [run, stage] estimates the chance to get through each stage."""
    xp = progress.run.__array_namespace__()
    log_reach = xp.where(progress.status[:, None] == 0, log_reach, math.nan)
    return {
        "log_probability": log_reach[:, -1],
        "iterations": (arrivals[:, :-1] > 0).sum(axis=1),
        "resampled": resampled,
        "steps": progress.steps.as_count(),
        "status": progress.status,
        "extinct": arrivals[:, -2] == 0,
        "arrivals": arrivals,
        "log_curve": log_reach[:, :-1],
    }


def ceilings_of(levels: np.ndarray, chain: Chain) -> Any:
    return np.append(levels, np.inf).astype(chain.layout.level_dtype)


def crewed_stepper(
    key: Any,
    chain: Chain,
    max_steps: int,
    options: Options,
    *,
    n_runs: int | None,
    useful_width: float,
    rows_per_run: int = 0,
    rows_per_lane: int = 0,
) -> tuple[Stepper, int]:
    """A stepper and its number of slots, for runs that can each keep `useful_width` lanes busy."""
    width = power_of_two_below(useful_width)
    rows = rows_per_lane + rows_per_run / width
    stepper = make_stepper(key, chain, max_steps, options, rows, n_runs and n_runs * width)
    slots = max(stepper.tuning.lanes // width, 1)
    tuning = dataclasses.replace(stepper.tuning, lanes=stepper.tuning.lanes // slots * slots)
    return dataclasses.replace(stepper, tuning=tuning), slots
