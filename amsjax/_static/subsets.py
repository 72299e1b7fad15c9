"""Subset simulation (Au and Beck 2001; Cérou §2.3), with the true count of survivors.

A sweep grows n particles from m = p0 n seeds, as m Markov chains. The next level is the (m + 1)-th
highest score, and the survivors lie strictly above it. Ties can leave few or none: then the chains
go on for more sweeps at the same level until m/2 have been found, and the level's probability is
the share of survivors among all that were drawn.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from amsjax._driver.scheme import static
from amsjax._estimates.runs import Columns
from amsjax._particles.estimate import sample_column
from amsjax._particles.kernel import Orders, Particles, kth_lowest_rank
from amsjax._particles.scheme import StaticScheme, Work
from amsjax._particles.tally import Outcome, Tally
from amsjax._problems import streams
from amsjax._xla.kernels import blank_table, count, count_before, indices, put, select, take
from amsjax._xla.numerics import from_ordered

STAGE_SAMPLES = "stage_samples"


class Progress(NamedTuple):
    cursor: Array  # particles drawn in this sweep
    bar: Array  # of the law that the chains follow
    sweeps: Array  # finished at this level
    survivors: Array  # found in them
    passed: Array  # of the curve's levels, in them; one above this level counts as this level


class Stages(NamedTuple):
    """A row for each level that was passed, and one for those beyond the room."""

    threshold: Array
    log_probability: Array
    states: Any


class Tables(NamedTuple):
    chains: Particles  # the m seeds, then the n particles: row m + i is a move from row i
    survivors: Particles  # the first m
    stages: Stages | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Subsets(StaticScheme):
    n_seeds: int = static()
    n_stages: int = static()  # to keep

    @property
    def chain_length(self) -> int:
        return -(-self.shape.n_particles // self.n_seeds)

    @property
    def round_ticks(self) -> int:
        return self.chain_length * -(-self.n_seeds // self.width)

    def first_progress(self) -> Progress:
        zero, dtype = jnp.int32(0), self.kernel.rank_dtype
        passed = jnp.zeros(len(self.goal.levels), jnp.int32)
        return Progress(zero, jnp.full((), jnp.iinfo(dtype).min, dtype), zero, zero, passed)

    def blank_tables(self) -> Tables:
        rows = self.n_seeds + self.shape.n_particles + self.width
        stages = None
        if self.n_stages:
            states = jax.tree.map(
                lambda leaf: leaf[None], self.kernel.blank(self.shape.n_kept).state
            )
            row = Stages(jnp.zeros(1, self.kernel.score_dtype), jnp.zeros(1, jnp.float32), states)
            stages = blank_table(row, self.n_stages)
        return Tables(self.kernel.blank(rows), self.kernel.blank(self.n_seeds + 1), stages)

    def stage_is_over(self, work: Work) -> Array:
        return work.progress.cursor == self.shape.n_particles

    def advance(self, work: Work, active: Array) -> Work:
        """One more state for as many chains as there are lanes."""
        tally, progress, tables = work
        m, cursor = self.n_seeds, progress.cursor
        end_of_row = jnp.minimum((cursor // m + 1) * m, self.shape.n_particles)
        particle = cursor + indices(self.width)
        live = active & (particle < end_of_row)
        bar = jnp.broadcast_to(progress.bar, live.shape)
        orders = Orders(self.key(tally, particle), bar, live, tally.mixing.step)
        starts = _rows(tables.chains, cursor, self.width)
        new, tally, cost = self.draw_or_move(tally, lambda: starts, orders)
        # Lanes past the end of the row write where a later tick will.
        chains = _with_rows(tables.chains, m + cursor, new)

        cursor += count(live)
        adapted = tally.mixing.adapted(self.chain_length * self.shape.n_moves)
        tally = tally._replace(mixing=select(cursor == end_of_row, adapted, tally.mixing))
        return Work(
            tally.spend(cost, fruitful=jnp.bool_(False)),
            progress._replace(cursor=cursor),
            tables._replace(chains=chains),
        )

    def close_stage(self, work: Work) -> Work:
        tally, progress, tables = work
        n, m = self.shape.n_particles, self.n_seeds
        ranks = tables.chains.rank[m : m + n]
        level = jnp.minimum(kth_lowest_rank(ranks, n - m), self.goal.bar - 1)
        level = jnp.where(progress.sweeps == 0, level, tally.level)
        survives = ranks > level
        survivors = self.collect(tables, survives, progress.survivors)
        found, sweeps = progress.survivors + count(survives), progress.sweeps + 1
        passed = progress.passed + count(
            ranks >= jnp.minimum(self.goal.curve_bars, level + 1)[:, None]
        )
        enough = 2 * found >= m

        tally = tally._replace(stage=tally.stage + 1, level=level)
        tally = tally.spend(jnp.int32(0), fruitful=survives.any())
        tally = select(enough, self.pass_level(tally, found, passed, sweeps), tally)
        tally = self.give_up_if_due(tally)
        tally = tally.end(enough & (level == self.goal.bar - 1), Outcome.REACHED)

        seeds = take(survivors, self.share_out(tally, jnp.clip(found, 1, m)))
        chains = _with_rows(tables.chains, 0, select(enough, seeds, _rows(tables.chains, n, m)))
        zero = jnp.int32(0)
        again = Progress(zero, progress.bar, sweeps, found, passed)
        return Work(
            tally,
            select(enough, self.first_progress()._replace(bar=level + 1), again),
            Tables(chains, survivors, self.note_stage(tables.stages, tally, seeds, enough)),
        )

    def collect(self, tables: Tables, survives: Array, already: Array) -> Particles:
        """Add this sweep's survivors to those of earlier ones, as far as there is room."""
        m = self.n_seeds
        place = already + count_before(survives)
        source = put(
            jnp.zeros(m + 1, jnp.int32), place, m + indices(len(survives)), survives & (place < m)
        )
        return select(indices(m + 1) < already, tables.survivors, take(tables.chains, source))

    def pass_level(self, tally: Tally, found: Array, passed: Array, sweeps: Array) -> Tally:
        drawn = sweeps.astype(jnp.float32) * self.shape.n_particles
        return tally._replace(
            log_probability=tally.log_probability.plus(jnp.log(found / drawn)),
            log_curve=tally.log_curve.plus(jnp.log(passed / drawn)),
            cleared=tally.level + 1,
            iterations=tally.iterations.plus(jnp.int32(1)),
            resampled=tally.resampled.plus(drawn - found),
        )

    def note_stage(
        self, stages: Stages | None, tally: Tally, seeds: Particles, is_passed: Array
    ) -> Stages | None:
        if stages is None:
            return None
        is_last = tally.level == self.goal.bar - 1
        stage = Stages(
            jnp.where(is_last, self.goal.threshold, from_ordered(tally.level)),
            tally.log_probability.total(),
            _rows(seeds.state, 0, self.shape.n_kept),
        )
        row = jnp.clip(tally.iterations.total().astype(jnp.int32) - 1, 0, self.n_stages)
        return put(stages, row[None], jax.tree.map(lambda a: a[None], stage), is_passed[None])

    def extra_columns(self, work: Work) -> Columns:
        if work.tables.stages is None:
            return {}
        stages = _rows(work.tables.stages, 0, self.n_stages)
        is_own = indices(self.n_stages) < work.tally.iterations.total()  # the rest is another run's
        columns = {
            "stage_threshold": jnp.where(is_own, stages.threshold, jnp.nan),
            "stage_log_probability": jnp.where(is_own, stages.log_probability, jnp.nan),
        }
        samples = jax.vmap(self.kernel.variables)(stages.states) if self.shape.n_kept else ()
        samples = select(is_own, samples, jax.tree.map(jnp.zeros_like, samples))
        leaves = jax.tree.leaves_with_path(samples)
        return columns | {sample_column(path, STAGE_SAMPLES): leaf for path, leaf in leaves}

    def share_out(self, tally: Tally, n_survivors: Array) -> Array:
        """The survivor that seeds each chain: all in turn, from a random one on."""
        words = self.key(tally, jnp.int32(streams.CHOICES))
        return (streams.wide_index_below(words, n_survivors) + indices(self.n_seeds)) % n_survivors

    def kept(self, work: Work) -> Any:
        return _rows(work.tables.chains.state, 0, self.shape.n_kept)


def _rows(table: Any, first: Any, size: int) -> Any:
    return jax.tree.map(lambda column: lax.dynamic_slice_in_dim(column, first, size), table)


def _with_rows(table: Particles, first: Any, rows: Particles) -> Particles:
    return jax.tree.map(
        lambda old, new: lax.dynamic_update_slice_in_dim(old, new, first, 0), table, rows
    )
