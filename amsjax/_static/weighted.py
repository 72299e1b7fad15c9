"""Importance sampling of a static problem: each run is one batch of draws from a mixture."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._driver.scheme import Scheme, static
from amsjax._driver.tuning import Tuning
from amsjax._errors import Status
from amsjax._estimates.runs import Columns
from amsjax._particles.estimate import sample_column
from amsjax._particles.kernel import nan_rank
from amsjax._particles.scheme import Goal, Shape, nan_score
from amsjax._problems import streams
from amsjax._static.gaussian import GaussianKernel
from amsjax._static.law_scores import LawScores
from amsjax._static.mixture import Mixture
from amsjax._xla.kernels import computed_once, count, indices, only_if, select, take
from amsjax._xla.numerics import widen
from amsjax._xla.threefry import threefry_once

_GROUPS = 64  # of draws that share a component, spread evenly over the mixture


class Batch(NamedTuple):
    """What a run found. Its weights are divided by the largest."""

    log_largest: Array
    total: Array
    squares: Array
    hits: Array
    has_nan: Array
    normals: Array  # a few failures, drawn by weight; or first, where the score was NaN
    score: Array  # the weighted sum of each derivative of the log density


class Work(NamedTuple):
    run: Array  # still to be made, or −1
    batch: Batch
    draws: Array  # made so far


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WeightedSamples(Scheme):
    kernel: GaussianKernel
    root: Array
    goal: Goal
    mixture: Mixture
    scores: LawScores | None
    shape: Shape = static()
    slots: int = static()

    @property
    def tuning(self) -> Tuning:
        return self.shape.tuning

    @property
    def round_ticks(self) -> int:
        return 1

    @property
    def problem(self) -> Any:
        """Runs are unbiased whatever the mixture, so those of different pilots may be joined."""
        return self.kernel.problem, self.goal.threshold, self.goal.inclusive, self.scores

    def blank(self) -> Work:
        one = jax.eval_shape(self._batch, jnp.int32(0))
        batches = jax.tree.map(lambda leaf: jnp.zeros((self.slots, *leaf.shape), leaf.dtype), one)
        return Work(jnp.full(self.slots, -1, jnp.int32), batches, jnp.uint32(0))

    def start(self, work: Work, fresh: Array, run: Array) -> Work:
        return work._replace(run=jnp.where(fresh, run, work.run))

    def tick(self, work: Work) -> Work:
        due = work.run >= 0
        if self.tuning.on_cpu:  # one run after another, so that vacant slots cost nothing

            def one_slot(slot: Any) -> Batch:
                return only_if(
                    slot[0] >= 0, lambda held: (held[0] + 1, self._batch(held[0])), slot
                )[1]

            batches = lax.map(one_slot, (work.run, work.batch))
        else:
            batches = select(due, jax.vmap(self._batch)(work.run), work.batch)
        draws = count(due).astype(jnp.uint32) * self.shape.n_particles
        return Work(jnp.full_like(work.run, -1), batches, work.draws + draws)

    def effort(self, work: Work) -> Array:
        return work.draws

    def done(self, work: Work) -> Array:
        return work.run < 0

    def report(self, work: Work) -> Batch:
        normals = work.batch.normals
        variables = self.kernel.variables(normals.reshape(-1, normals.shape[-1]))
        by_run = jax.tree.map(lambda x: x.reshape(*normals.shape[:2], *x.shape[1:]), variables)
        return work.batch._replace(normals=by_run)

    def columns(self, report: Batch) -> Columns:
        size, hits, total = self.shape.n_particles, widen(report.hits), widen(report.total)
        total, reached = np.where(hits > 0, total, 1.0), hits > 0
        log_largest = np.where(reached, widen(report.log_largest), -math.inf)
        columns = {
            "log_probability": log_largest + np.log(total / size),
            "iterations": np.zeros_like(hits),
            "resampled": np.zeros_like(hits),
            "steps": np.full_like(hits, size),
            "status": report.has_nan * np.int32(Status.NAN_SCORE),
            "failures": hits,
            "effective_failures": reached * total**2 / np.maximum(widen(report.squares), 1),
            "log_largest_weight": log_largest,
        }
        if self.scores is not None:
            columns["score"] = widen(report.score) / total[:, None]
        for path, leaf in jax.tree.leaves_with_path(report.normals):
            columns[sample_column(path)] = leaf
        return columns

    def explain(self, status: Status, report: Batch) -> str:
        return nan_score(report.normals)

    def _batch(self, run: Array) -> Batch:
        kernel, size, dtype = self.kernel, self.shape.n_particles, self.kernel.normals.dtype
        stream = streams.stored_stream_key(self.root, run, jnp.int32(0))
        # Pairs go along the draws, so that an odd number of inputs wastes none.
        pairs = indices(kernel.normals.size)[:, None], indices(size // 2)
        both = computed_once(streams.normal_pair(stream, *pairs, dtype))
        noise = jnp.concatenate([both.real, both.imag], axis=1)
        words = threefry_once(stream, np.uint32(0xFFFFFFFF), indices(1 + self.shape.n_kept))
        uniforms = computed_once((words[0] >> 8).astype(dtype) * 2.0**-24)
        groups = min(size, _GROUPS)
        points = self.mixture.draw((indices(groups).astype(dtype) + uniforms[0]) / groups, noise)

        ranks = computed_once(kernel.rank_of_columns(points))
        is_nan, fails = ranks == nan_rank(ranks), ranks >= self.goal.bar
        logs = computed_once(jnp.where(fails, -self.mixture.log_ratio(points), -1e30))
        largest = logs.max()
        weights = computed_once(jnp.where(fails, jnp.exp(logs - largest), 0))
        has_nan = ranks.max() == nan_rank(ranks)
        kept = _by_weight(jnp.where(has_nan, is_nan, weights).reshape(groups, -1), uniforms[1:])
        score = jnp.zeros(0, dtype)
        if self.scores is not None:
            terms = self.scores.at(points, kernel.tables)
            score = jnp.where(fails, terms * weights, 0).sum(axis=1)
        sums = weights.sum(), (weights**2).sum(), count(fails)
        return Batch(largest, *sums, has_nan, points[:, kept].T, score)


def _by_weight(weights: Array, uniforms: Array) -> Array:
    """Flat indices drawn by weight: a row and then an entry, as long cumulative sums are slow."""

    def pick(parts: Array, uniforms: Array) -> tuple[Array, Array]:
        places = indices(parts.shape[1])
        before = jnp.where(places[:, None] > places, parts[:, None], 0).sum(axis=2)
        target = uniforms * parts.sum(axis=1)
        chosen = jnp.where((parts > 0) & (before <= target[:, None]), places, 0).max(axis=1)
        start, part = (jnp.take_along_axis(a, chosen[:, None], 1)[:, 0] for a in (before, parts))
        return chosen, (target - start) / part

    rows, rest = pick(weights.sum(axis=1)[None].repeat(len(uniforms), axis=0), uniforms)
    return rows * weights.shape[1] + pick(take(weights, rows), rest)[0]
