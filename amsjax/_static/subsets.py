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
from amsjax._particles.kernel import Orders, Particles, kth_lowest_rank
from amsjax._particles.scheme import StaticScheme, Work
from amsjax._particles.tally import Outcome, Tally
from amsjax._problems import streams
from amsjax._xla.kernels import count, count_before, indices, put, select, take


class Progress(NamedTuple):
    cursor: Array  # particles drawn in this sweep
    bar: Array  # of the law that the chains follow
    sweeps: Array  # finished at this level
    survivors: Array  # found in them


class Tables(NamedTuple):
    chains: Particles  # the m seeds, then the n particles: row m + i is a move from row i
    survivors: Particles  # the first m


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Subsets(StaticScheme):
    n_seeds: int = static()

    @property
    def chain_length(self) -> int:
        return -(-self.shape.n_particles // self.n_seeds)

    @property
    def round_ticks(self) -> int:
        return self.chain_length * -(-self.n_seeds // self.width)

    def first_progress(self) -> Progress:
        zero, dtype = jnp.int32(0), self.kernel.rank_dtype
        return Progress(zero, jnp.full((), jnp.iinfo(dtype).min, dtype), zero, zero)

    def blank_tables(self) -> Tables:
        rows = self.n_seeds + self.shape.n_particles + self.width
        return Tables(self.kernel.blank(rows), self.kernel.blank(self.n_seeds + 1))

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
        enough = 2 * found >= m

        tally = tally._replace(stage=tally.stage + 1, level=level)
        tally = tally.spend(jnp.int32(0), fruitful=survives.any())
        tally = select(enough, self.pass_level(tally, found, sweeps), tally)
        tally = self.give_up_if_due(tally)
        tally = tally.end(enough & (level == self.goal.bar - 1), Outcome.REACHED)

        seeds = take(survivors, self.share_out(tally, jnp.clip(found, 1, m)))
        chains = _with_rows(tables.chains, 0, select(enough, seeds, _rows(tables.chains, n, m)))
        zero = jnp.int32(0)
        again = Progress(zero, progress.bar, sweeps, found)
        return Work(
            tally,
            select(enough, Progress(zero, level + 1, zero, zero), again),
            Tables(chains, survivors),
        )

    def collect(self, tables: Tables, survives: Array, already: Array) -> Particles:
        """Add this sweep's survivors to those of earlier ones, as far as there is room."""
        m = self.n_seeds
        place = already + count_before(survives)
        source = put(
            jnp.zeros(m + 1, jnp.int32), place, m + indices(len(survives)), survives & (place < m)
        )
        return select(indices(m + 1) < already, tables.survivors, take(tables.chains, source))

    def pass_level(self, tally: Tally, found: Array, sweeps: Array) -> Tally:
        drawn = sweeps.astype(jnp.float32) * self.shape.n_particles
        return tally._replace(
            log_probability=tally.log_probability.plus(jnp.log(found / drawn)),
            iterations=tally.iterations.plus(jnp.int32(1)),
            resampled=tally.resampled.plus(drawn - found),
        )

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
