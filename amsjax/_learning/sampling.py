"""Training data: the states where pilot runs branch, and short trials from given states."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from amsjax._ams.plan import AmsPlan
from amsjax._driver.options import Options
from amsjax._driver.run import run
from amsjax._driver.scheme import static
from amsjax._estimates.estimate import Estimate
from amsjax._estimates.runs import Columns
from amsjax._lanes.chain import GOING, IN_A, Chain, Rules, Sighting, State, trace_chain
from amsjax._lanes.lanes import Lanes
from amsjax._lanes.observer import Observer, Weighted
from amsjax._lanes.rules import RULES, PathState
from amsjax._problems.transition import Transition
from amsjax._xla.kernels import put
from amsjax._xla.threefry import threefry

TRIALS_PER_STATE = 8
_REACH = 2.0  # in logits: further means fewer rounds of training, and noisier targets
_BRANCH_POINTS_PER_RUN = 32


class Samples(NamedTuple):
    """Tables [run × sample]."""

    state: State
    filled: Array


@dataclasses.dataclass(frozen=True)
class _Sampler(Observer):
    size: int = static()

    def blank(self, chain: Chain, slots: int, n: int) -> Samples:
        rows = slots * self.size + 1
        return Samples(chain.blank_states(rows), jnp.zeros(rows, bool))

    def start(self, notes: Samples, fresh: Array) -> Samples:
        stale = jnp.append(jnp.repeat(fresh, self.size), False)
        return notes._replace(filled=notes.filled & ~stale)

    def report(self, notes: Samples, working: Weighted) -> Samples:
        return jax.tree.map(lambda c: c[:-1].reshape(-1, self.size, *c.shape[1:]), notes)

    def columns(self, report: Samples, run: Any, status: Any) -> Columns:
        return {"filled": report.filled} | {f"state/{i}": c for i, c in enumerate(report.state)}

    def keep(self, notes: Samples, slot: Array, place: Array, lanes: Lanes, mask: Array) -> Samples:
        sample = Samples(lanes.state, jnp.ones_like(mask))
        return put(notes, slot * self.size + place, sample, mask & (place < self.size))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _BranchPoints(_Sampler):
    """A uniform sample of them, by the reservoir method. They are spread evenly in log p."""

    n: int = static()

    def branch(self, notes: Samples, slot: Array, child: Array, lanes: Lanes, mask: Array) -> Any:
        rank = jnp.maximum(child - self.n, 0)
        word, _ = threefry((jnp.uint32(0), jnp.uint32(1)), child, lanes.stream)
        drawn = (word % (rank + 1).astype(jnp.uint32)).astype(jnp.int32)
        return self.keep(notes, slot, jnp.where(rank < self.size, rank, drawn), lanes, mask)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Ends(_Sampler):
    def file(
        self, notes: Samples, chain: Chain, slot: Array, row: Array, lanes: Lanes, mask: Array
    ) -> Any:
        return self.keep(notes, slot, lanes.stream, lanes, mask)


def _sample(key: Array, chain: Chain, plan: AmsPlan, sampler: _Sampler) -> tuple[Any, Estimate]:
    """The sampled states [run, sample], and the runs."""
    pilot = run(key, plan.scheme(key, chain, sampler), plan.n_runs, plan.options, "ams", {})
    columns = [pilot.runs[f"state/{i}"] for i in range(len(chain.blank_states(0)))]
    return chain.unflatten_all(columns), pilot


def pilot_states(
    key: Array, problem: Transition, n_replicas: int, n_runs: int, max_steps: int, options: Options
) -> tuple[PathState, Estimate]:
    """States on the way from A to B, as AMS meets them with this problem's coordinate."""
    plan = AmsPlan.of(n_replicas, 1, n_runs, max_steps, options)
    sampler = _BranchPoints(_BRANCH_POINTS_PER_RUN, n_replicas)
    states, pilot = _sample(key, trace_chain(problem, RULES), plan, sampler)
    return jax.tree.map(lambda leaf: leaf[pilot.runs.filled], states), pilot


class _Trial(NamedTuple):
    now: PathState
    first_level: Array
    steps_left: Array

    @property
    def x(self) -> Any:
        return self.now.x


def trial_ends(
    key: Array, problem: Transition, starts: PathState, levels: Array, steps: int, options: Options
) -> PathState:
    """Where trials stop, from each of the starts at these levels, as arrays [start, trial].

    A trial stops in A or B, once its level has moved by `_REACH`, or after `steps` steps. The
    committor is a martingale, so its mean where the trials stop is its value at their start.
    """
    trials = _Trial(starts, levels, jnp.full(len(levels), steps, jnp.int32))

    def begin(problem: Transition, key: Array, run: Array) -> _Trial:
        return jax.tree.map(lambda leaf: leaf[run], problem.start)

    def inspect(problem: Transition, trial: _Trial) -> Sighting:
        level, ending, finite = RULES.inspect(problem, trial.now)
        over = (jnp.abs(level - trial.first_level) > _REACH) | (trial.steps_left == 0)
        # All trials tie on this level, so the run ends without splitting any.
        return Sighting(jnp.float32(0), jnp.where(over & (ending == GOING), IN_A, ending), finite)

    def step(problem: Transition, noise: Array, trial: _Trial, live: Array) -> _Trial:
        now = RULES.step(problem, noise, trial.now, live)
        return _Trial(now, trial.first_level, trial.steps_left - 1)

    rules = Rules(begin, lambda problem, trial: RULES.noise_size(problem, trial.now), step, inspect)
    chain = trace_chain(dataclasses.replace(problem, start=trials), rules)
    plan = AmsPlan.of(TRIALS_PER_STATE, 1, len(levels), steps, options)
    return _sample(key, chain, plan, _Ends(TRIALS_PER_STATE))[0].now
