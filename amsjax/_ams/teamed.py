"""AMS with a large k and a costly step, which several threads can work on together.

There are lanes for a whole iteration, dealt out into shares. A share reads the run's tables and
writes none, so shares can be done in any order and on any thread.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._ams.crewed import CrewAms, Work
from amsjax._ams.ladders import Rung, next_due
from amsjax._driver.tuning import SHARES_OF_A_TEAM, Tuning
from amsjax._lanes.costly import Errand
from amsjax._lanes.lanes import Lanes
from amsjax._lanes.premises import Moves
from amsjax._xla.kernels import (
    as_one_kernel,
    blank_table,
    count,
    count_before,
    indices,
    put,
    put_row,
    select,
    take,
    written_for,
)

_MOST_LANES = 1024
_LANES_PER_K = 1.125  # ties retire a few more than k
_BLOCKS_PER_TICK = 256
_RECORDS_PER_LANE = 12  # on average; a share that has met so many ends early


class Share(NamedTuple):
    """Some lanes, and the rungs that their ladders have gained."""

    errand: Errand
    next_rung: Array  # for each lane, the row that it will have in the table of rungs
    rungs: Rung  # a table, of which `size` rows are in use
    rung_rows: Array
    size: Array
    glimpsed: Lanes  # one lane, as it was when it last paused


def for_teams(tuning: Tuning, k: int, threads: float) -> Tuning:
    lanes = math.ceil(min(_LANES_PER_K * k, _MOST_LANES))
    teams = max(min(int(threads), lanes // len(SHARES_OF_A_TEAM)), 1)
    block = tuning.block * _BLOCKS_PER_TICK
    return dataclasses.replace(tuning, lanes=lanes, block=block, teams=teams)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TeamAms(CrewAms):
    """One run at a time. A block is the most steps that a tick takes, over all shares."""

    def blank(self) -> Work:
        return super().blank()._replace(glimpsed=self.stepper.idle_lanes(len(SHARES_OF_A_TEAM)))

    def glimpse(self, work: Work) -> Moves:
        return Moves.of(work.glimpsed, self.stepper.chain.state_bytes)

    def tick(self, work: Work) -> Work:
        # The same program for any number of teams, so that a checkpoint serves them all.
        tuning = dataclasses.replace(self.tuning, teams=1)
        alone = dataclasses.replace(self, stepper=dataclasses.replace(self.stepper, tuning=tuning))
        work = self._staffed(work)
        shares = lax.map(lambda part: alone.share(work, part), indices(len(tuning.shares)))
        return alone._filed(work, shares)

    def joined(self, work: Work, shares: Share) -> Work:
        return self._staffed(self.end_round(self._filed(work, shares)))

    def share(self, work: Work, part: Array) -> Share:
        ladders: Any = work.nursery.ladders
        # Without the large table, which a single kernel would copy.
        nursery = work.nursery._replace(ladders=ladders._replace(rungs=None))
        operands = self, nursery, work.record.run, part
        if self.tuning.one_kernel:
            return as_one_kernel(TeamAms._share, *operands)
        return TeamAms._share(*operands)

    def _share(self, nursery: Any, run: Array, part: Array) -> Share:
        stepper: Any = self.stepper
        moving, lanes = nursery.lanes.moving, self.tuning.lanes
        size = math.ceil(max(self.tuning.shares) * lanes) + 1
        with written_for(cpu=True):
            listed = blank_table(nursery.row, lanes + size)
            listed = put(listed, count_before(moving), indices(lanes), moving)
        first, last = take(self._bounds(moving), part + indices(2))
        errand = stepper.errand(nursery.lanes, self.crew.to_lanes(run), nursery.due)
        next_rung = nursery.row * self.n_rungs + take(nursery.ladders.heights, nursery.row)
        own = take((errand, next_rung), lax.dynamic_slice_in_dim(listed, first, size))
        budgets = np.ceil(np.multiply(self.tuning.shares, self.tuning.block)).astype(np.int32)
        return self._walk(*own, last - first, take(jnp.asarray(budgets), part))

    def _bounds(self, moving: Array) -> Array:
        """Where each share begins among the moving lanes, and where the last one ends."""
        before = np.cumsum([0, *self.tuning.shares]).astype(np.float32)
        return jnp.round(before * count(moving)).astype(jnp.int32)

    def _walk(self, errand: Errand, next_rung: Array, n_lanes: Array, budget: Array) -> Share:
        """Follow one lane after another to its end, noting the records that are due."""
        stepper: Any = self.stepper
        room = len(next_rung) * min(_RECORDS_PER_LANE, self.n_rungs)

        def to_next_stop(carry: tuple[Share, Array, Array]) -> tuple[Share, Array, Array]:
            share, budget, lane = carry
            one, row = take((share.errand, share.next_rung), lane[None])
            one, budget = stepper.follow(one, budget)
            paused, moving = ~jnp.isnan(one.beaten), one.lanes.moving
            rung = Rung.of(one.lanes, one.beaten)
            due = next_due(row % self.n_rungs, one.lanes.seen, self.n_rungs)
            one = one._replace(due=jnp.where(paused, due, one.due), beaten=one.beaten * jnp.nan)
            share = Share(
                *put_row((share.errand, share.next_rung), lane, (one, row + paused)),
                *put_row((share.rungs, share.rung_rows), share.size, (rung, row)),
                share.size + paused[0],
                select(moving, one.lanes, share.glimpsed),
            )
            return share, budget, lane + ~moving[0]

        def goes_on(carry: tuple[Share, Array, Array]) -> Array:
            share, budget, lane = carry
            return (budget > 0) & (share.size < room) & (lane < n_lanes)

        zero = jnp.int32(0)
        log = blank_table((Rung.of(errand.lanes, errand.beaten), next_rung), room - 1)
        first = Share(errand, next_rung, *log, zero, take(errand.lanes, zero[None]))
        return lax.while_loop(goes_on, to_next_stop, (first, budget, zero))[0]

    def _staffed(self, work: Work) -> Work:
        with written_for(cpu=True):  # most lanes have something to write
            return self.branch_at_crossing(self.replace_retired(work))

    def _filed(self, work: Work, shares: Share) -> Work:
        """Enter what all shares have done, which lie along the first axis."""
        nursery, moving = work.nursery, work.nursery.lanes.moving
        ladders: Any = nursery.ladders
        rank, firsts = count_before(moving), self._bounds(moving)[:-1]
        part = count(firsts <= rank[:, None]) - 1
        place = jnp.where(moving, part * shares.next_rung.shape[1] + rank - take(firsts, part), 0)
        is_noted = indices(shares.rung_rows.shape[1]) < shares.size[:, None]
        done = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), shares)
        errand, next_rung = take((done.errand, done.next_rung), place)
        lanes = self.stepper.capped(select(moving, errand.lanes, nursery.lanes))
        climbing, heights = moving & ~nursery.replaying, next_rung - nursery.row * self.n_rungs
        with written_for(cpu=True):
            ladders = ladders._replace(
                rungs=put(ladders.rungs, done.rung_rows, done.rungs, is_noted.ravel()),
                heights=put(ladders.heights, nursery.row, heights, climbing),
                due=jnp.where(climbing, errand.due, ladders.due),
            )
            work = work._replace(
                nursery=nursery._replace(lanes=lanes, ladders=ladders),
                steps=work.steps + jnp.where(climbing, lanes.steps - nursery.lanes.steps, 0),
                glimpsed=jax.tree.map(lambda a: a[: len(SHARES_OF_A_TEAM)], done.glimpsed),
            )
            return self.file_complete(work)
