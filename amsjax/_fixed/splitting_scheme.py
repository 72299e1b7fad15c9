"""Fixed splitting, depth first (Cérou, Algorithm 1; Lagnoux §2.2).

Each of a run's first paths is the root of a tree of clones, and the trees are independent. A lane
walks one whole tree, and remembers for each level a state and how many clones of it are left. So
memory does not grow with the population. Every tree has a key of its own and numbers its paths in
the order of the walk, so it is the same whichever lane takes it.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._checks import is_traced
from amsjax._driver.scheme import operand
from amsjax._errors import Status
from amsjax._estimates.runs import Columns
from amsjax._fixed.staged import Progress, Report, StagedScheme, has_arrived, stage_columns
from amsjax._lanes.chain import IDLE, State
from amsjax._lanes.lanes import Lanes, Stepper
from amsjax._problems import streams
from amsjax._xla.kernels import (
    blank_table,
    computed_once,
    count,
    count_before,
    indices,
    put,
    select,
    take,
)
from amsjax._xla.numerics import LongSum
from amsjax._xla.threefry import threefry

MOST_PATHS_IN_A_TREE = 2**30
# The first word of a counter under the key of a tree. The second is the number of a path.
_PATHS, _ROUNDING = 0, 1


class Factors(NamedTuple):
    """Each factor as whole + fraction / 2³², so that the draws and the weights agree exactly."""

    whole: Any
    fraction: Any

    @classmethod
    def of(cls, factors: np.ndarray) -> "Factors":
        whole, fraction = np.divmod(np.rint(factors * 2.0**32).astype(np.int64), 2**32)
        return cls(whole.astype(np.int32), fraction.astype(np.uint32))

    def log_products(self) -> Any:
        """For each stage, the log of the product of the factors before it."""
        xp = jnp if is_traced(self) else np
        factors = xp.asarray(self.whole, float) + xp.asarray(self.fraction, float) / 2.0**32
        return xp.concatenate([xp.zeros(1), xp.cumsum(xp.log(factors))])


class Walk(NamedTuple):
    """Where each lane stands in its tree. The last axis is the lane."""

    tree: Array
    stage: Array
    left: Array  # [level, lane]: clones yet to be followed
    arrivals: Array  # [stage, lane]: since the last round
    clones: Array  # followed since the last round


class Counts(NamedTuple):
    """One row for each run. These may pass 2³¹."""

    arrivals: LongSum  # [run, stage]
    clones: LongSum


class Work(NamedTuple):
    progress: Progress
    counts: Counts
    planted: Array  # the trees of each run that lanes have taken
    lanes: Lanes
    walk: Walk
    forks: State  # a table [level × lane] of the states to clone


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FixedSplitting(StagedScheme):
    """Each tick forks the paths that arrived, gives idle lanes their next path and steps all."""

    factors: Factors = operand()
    most_paths: Array = operand()  # in one tree

    @property
    def round_ticks(self) -> int:
        return 16

    def blank(self) -> Work:
        vacant = jnp.full(self.slots, -1, jnp.int32)
        lanes = self.stepper.idle_lanes(self.tuning.lanes)
        zeros = jnp.zeros((self.n_levels + 1, self.tuning.lanes), jnp.int32)
        return Work(
            Progress.opening(vacant),
            self._no_counts(),
            vacant,
            lanes,
            Walk(zeros[0], zeros[0], zeros[1:], zeros, zeros[0]),
            blank_table(lanes.state, self.n_levels * self.tuning.lanes),
        )

    def start(self, work: Work, fresh: Array, run: Array) -> Work:
        cleared = self.crew.to_lanes(fresh)
        return work._replace(
            progress=select(fresh, Progress.opening(run), work.progress),
            counts=select(fresh, self._no_counts(), work.counts),
            planted=jnp.where(fresh, 0, work.planted),
            lanes=work.lanes.mark(cleared, IDLE),
            walk=work.walk._replace(left=jnp.where(cleared, 0, work.walk.left)),
        )

    def tick(self, work: Work) -> Work:
        work = self.follow_next(self.fork_arrivals(work))
        lanes = self._under_tree_keys(work).advance_block(work.lanes, jnp.int32(_PATHS))
        overgrown = ~lanes.idle & (lanes.stream >= self.most_paths)
        lanes = lanes.mark(overgrown, Status.TOO_MANY_PATHS)
        return work._replace(lanes=lanes, progress=self.account(work.progress, work.lanes, lanes))

    def end_round(self, work: Work) -> Work:
        crew, walk = self.crew, work.walk
        # A tick leaves a lane idle only if it has no clone left and its run no tree.
        felled = crew.by_run(work.lanes.idle).all(axis=1) & (work.planted == self.n)
        return work._replace(
            progress=work.progress._replace(done=work.progress.done | felled),
            counts=Counts(
                work.counts.arrivals.plus(crew.by_run(walk.arrivals.T).sum(axis=1)),
                work.counts.clones.plus(crew.by_run(walk.clones).sum(axis=1)),
            ),
            walk=walk._replace(
                arrivals=jnp.zeros_like(walk.arrivals), clones=jnp.zeros_like(walk.clones)
            ),
        )

    def fork_arrivals(self, work: Work) -> Work:
        """Free the lanes whose stage is over. At a level, note the state and draw its clones."""
        lanes, walk = work.lanes, work.walk
        arrived = has_arrived(lanes)
        level = jnp.minimum(walk.stage, self.n_levels - 1)
        factor = take(self.factors, level)
        word, _ = threefry(self._tree_keys(work), _ROUNDING, lanes.stream)
        n_clones = computed_once(factor.whole + (word < factor.fraction))
        here = arrived & (walk.stage == indices(self.n_levels + 1)[:, None])
        forking = arrived & (walk.stage < self.n_levels)
        return work._replace(
            lanes=lanes.mark(arrived | lanes.ended, IDLE),
            walk=walk._replace(
                left=jnp.where(here[:-1], n_clones, walk.left), arrivals=walk.arrivals + here
            ),
            forks=put(work.forks, self._rows(level), lanes.state, forking),
        )

    def follow_next(self, work: Work) -> Work:
        """Give each idle lane a clone from its highest level that has one, or else a new tree."""
        crew, lanes, walk = self.crew, work.lanes, work.walk
        idle = lanes.idle & crew.to_lanes(~work.progress.done)
        stage_above = indices(self.n_levels)[:, None] + 1
        stage = computed_once(jnp.where(walk.left > 0, stage_above, 0).max(axis=0))
        cloning, vacant = idle & (stage > 0), crew.by_run(idle & (stage == 0))
        place = count_before(vacant)
        planting = vacant & (place < self.n - work.planted[:, None])
        tree = jnp.where(planting.ravel(), (work.planted[:, None] + place).ravel(), walk.tree)
        going = cloning | planting.ravel()
        work = work._replace(
            planted=work.planted + count(planting),
            walk=walk._replace(
                tree=tree,
                stage=jnp.where(going, stage, walk.stage),
                left=walk.left - (cloning & (stage == stage_above)),
                clones=walk.clones + cloning,
            ),
        )
        stream = jnp.where(cloning, lanes.stream + 1, 0)
        state = select(
            cloning,
            take(work.forks, self._rows(jnp.maximum(stage - 1, 0))),
            self._under_tree_keys(work).first_states(jnp.int32(_PATHS), stream, planting.ravel()),
        )
        return work._replace(lanes=self.set_off(lanes, going, state, stream, stage))

    def report(self, work: Work) -> Report:
        return Report(work.progress, work.counts, self.crew.failed_state(work.lanes))

    @np.errstate(divide="ignore")
    def columns(self, report: Report) -> Columns:
        arrivals = report.counts.arrivals.as_count()
        log_trials = math.log(self.n) + self.factors.log_products()
        log_reach = arrivals.__array_namespace__().log(arrivals) - log_trials
        return stage_columns(report.progress, arrivals, log_reach, report.counts.clones.as_count())

    def explain(self, status: Status, report: Any) -> str:
        if status != Status.TOO_MANY_PATHS:
            return super().explain(status, report)
        return (
            f"one replica had {int(self.most_paths):,} descendants. Lower the factors: each should "
            "be near one over the chance of going on from its level to the next."
        )

    def _no_counts(self) -> Counts:
        return Counts(LongSum.zeros((self.slots, self.n_levels + 1)), LongSum.zeros(self.slots))

    def _tree_keys(self, work: Work) -> Any:
        run = self.crew.to_lanes(work.progress.run)
        return computed_once(streams.stream_key(self.stepper.root, run, work.walk.tree))

    def _under_tree_keys(self, work: Work) -> Stepper:
        return dataclasses.replace(self.stepper, root=self._tree_keys(work))

    def _rows(self, level: Array) -> Array:
        return level * self.tuning.lanes + indices(self.tuning.lanes)
