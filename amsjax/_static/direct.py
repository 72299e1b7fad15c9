"""Direct simulation of a static problem: each run is one batch of samples."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._driver.batches import BATCH, Batches, batch_columns
from amsjax._driver.options import Options
from amsjax._driver.scheme import operand
from amsjax._estimates.runs import Columns
from amsjax._particles import setup
from amsjax._particles.scheme import Report, StaticScheme, Work, status_of
from amsjax._particles.tally import Outcome, Tally
from amsjax._problems.exceedance import Exceedance
from amsjax._static.problem import goal_of, kernel_of
from amsjax._xla.kernels import count, indices

_MOST_DRAWN_AGAIN = 64  # batches


class Progress(NamedTuple):
    samples: Array
    hits: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DirectSamples(StaticScheme):
    batches: Batches = operand()

    @property
    def round_ticks(self) -> int:
        return -(-BATCH // self.width)

    def first_progress(self) -> Progress:
        return Progress(jnp.int32(0), jnp.int32(0))

    def blank_tables(self) -> tuple[()]:
        return ()

    def stage_is_over(self, work: Work) -> Array:
        return work.progress.samples == self.batches.size(work.tally.run)

    def advance(self, work: Work, active: Array) -> Work:
        tally, (samples, hits), _ = work
        sample = samples + indices(self.width)
        live = active & (sample < self.batches.size(tally.run))
        drawn = self.kernel.draw(self.key(tally, sample), live)
        hits += count(live & (drawn.rank >= self.goal.bar))
        return Work(tally.refuse_nan(drawn, live), Progress(samples + count(live), hits), ())

    def close_stage(self, work: Work) -> Work:
        return work._replace(tally=work.tally.end(jnp.bool_(True), Outcome.REACHED))

    def extra_columns(self, work: Work) -> Columns:
        return work.progress._asdict()

    def columns(self, report: Report) -> Columns:
        samples = report.extra["samples"]
        return batch_columns(report.extra["hits"], samples, samples, status_of(report.tally))

    def drawn_again(self, hits: np.ndarray, budget: int) -> list[np.ndarray]:
        """The leaves of the samples of the batches with most hits, or nothing if none has any."""
        runs = np.argsort(-hits, kind="stable")[: min(budget // BATCH, _MOST_DRAWN_AGAIN)]
        batches = [_states_of_batch(self, np.int32(run)) for run in runs if hits[run]]
        return [np.concatenate(leaf) for leaf in zip(*batches, strict=True)]


@jax.jit
def _states_of_batch(scheme: DirectSamples, run: Array) -> list[Array]:
    tally = Tally.opening(run, scheme.kernel.blank(1), 0)
    drawn = scheme.kernel.draw(scheme.key(tally, indices(BATCH)), jnp.zeros(BATCH, bool))
    return jax.tree.leaves(drawn.state)


def direct_samples(key: Any, problem: Exceedance, batches: Batches, how: Options) -> DirectSamples:
    kernel = kernel_of(problem)
    goal = goal_of(problem, kernel)
    sizes = setup.Sizes(n_particles=1, n_moves=1, n_kept=0, side_by_side=BATCH, moves=False)
    return DirectSamples(
        *setup.scheme_fields(key, kernel, goal, sizes, batches.n_runs, how), batches
    )
