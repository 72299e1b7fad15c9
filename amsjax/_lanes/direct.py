"""Direct simulation of paths: each lane follows the paths of one batch, one after another."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from amsjax._driver.batches import Batches, batch_columns
from amsjax._driver.options import Options
from amsjax._driver.scheme import operand
from amsjax._estimates.runs import Columns
from amsjax._lanes.chain import IDLE, IN_B, State, trace_chain
from amsjax._lanes.lanes import Lanes
from amsjax._lanes.path_scheme import PathScheme
from amsjax._lanes.rules import RULES
from amsjax._lanes.setup import make_stepper
from amsjax._problems.transition import Transition
from amsjax._xla.kernels import select
from amsjax._xla.numerics import LongSum


class Score(NamedTuple):
    run: Array
    samples: Array  # paths that have ended
    hits: Array
    steps: LongSum

    @classmethod
    def opening(cls, run: Array) -> "Score":
        return cls(run, jnp.zeros_like(run), jnp.zeros_like(run), LongSum.zeros(run.shape))


class Work(NamedTuple):
    score: Score
    lanes: Lanes


class Report(NamedTuple):
    score: Score
    status: Array
    last_state: State


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DirectPaths(PathScheme):
    batches: Batches = operand()

    splits: ClassVar[bool] = False

    @property
    def round_ticks(self) -> int:
        return 32

    def blank(self) -> Work:
        vacant = jnp.full(self.slots, -1, jnp.int32)
        return Work(Score.opening(vacant), self.stepper.idle_lanes(self.slots))

    def start(self, work: Work, fresh: Array, run: Array) -> Work:
        return Work(select(fresh, Score.opening(run), work.score), work.lanes.mark(fresh, IDLE))

    def tick(self, work: Work) -> Work:
        score, lanes = work
        starting = lanes.idle & ~self.done(work)
        state = self.stepper.first_states(score.run, score.samples, starting)
        lanes = lanes.launch(starting, state, score.samples, jnp.inf, -jnp.inf)
        moved = self.stepper.advance_block(lanes, score.run)
        score = score._replace(
            samples=score.samples + moved.ended,
            hits=score.hits + (moved.ending == IN_B),
            steps=score.steps.plus(moved.steps - lanes.steps),
        )
        return Work(score, moved.mark(moved.ended, IDLE))

    def done(self, work: Work) -> Array:
        score = work.score
        return (score.run < 0) | (score.samples >= self.batches.size(score.run)) | work.lanes.failed

    def report(self, work: Work) -> Report:
        return Report(work.score, jnp.maximum(work.lanes.ending, 0), work.lanes.state)

    def columns(self, report: Report) -> Columns:
        score = report.score
        return batch_columns(score.hits, score.samples, score.steps.as_count(), report.status)


def direct_paths(
    key: Any, problem: Transition, batches: Batches, max_steps: int, options: Options
) -> DirectPaths:
    chain = trace_chain(problem, RULES)
    stepper = make_stepper(key, chain, max_steps, options, 0, batches.n_runs)
    return DirectPaths(stepper, stepper.tuning.lanes, batches)
