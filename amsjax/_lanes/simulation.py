"""Plain trajectories."""

import dataclasses
import math
import warnings
from typing import Any, ClassVar, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax import _checks
from amsjax._driver.options import Options, RunOptions
from amsjax._driver.run import run
from amsjax._driver.scheme import operand
from amsjax._estimates.runs import COMMON_COLUMNS, Columns
from amsjax._lanes.chain import IDLE, State, trace_chain
from amsjax._lanes.jumping import time_left
from amsjax._lanes.lanes import Lanes
from amsjax._lanes.path_scheme import PathScheme
from amsjax._lanes.rules import RULES
from amsjax._lanes.setup import make_stepper
from amsjax._problems.dynamics import Dynamics
from amsjax._problems.jumps import JumpProcess
from amsjax._problems.transition import MOST_STEPS, Transition
from amsjax._xla.kernels import blank_table, indices, put, select, take

_AN_INSTANT = 1e-35  # a horizon is positive


class Work(NamedTuple):
    run: Array
    lanes: Lanes
    n_kept: Array
    frames: State  # a table [run × time]


class Report(NamedTuple):
    status: Array
    last_state: State
    frames: State


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Trajectories(PathScheme):
    """Each run is one path, of which the states after so many `looks` are kept."""

    looks: Array = operand()

    splits: ClassVar[bool] = False

    @property
    def round_ticks(self) -> int:
        return max(len(self.looks) // (4 * self.tuning.block), 4)  # a report copies every frame

    def caveats(self) -> tuple[str, ...]:
        return self.stepper.chain.layout.caveats  # a trajectory needs no noise

    def blank(self) -> Work:
        lanes = self.stepper.idle_lanes(self.slots)
        frames = blank_table(lanes.state, self.slots * len(self.looks))
        return Work(lanes.stream, lanes, lanes.stream, frames)

    def start(self, work: Work, fresh: Array, run: Array) -> Work:
        stream = jnp.zeros_like(run)
        state = self.stepper.first_states(run, stream, fresh)
        lanes = work.lanes.launch(fresh, state, stream, jnp.inf, -jnp.inf)
        return Work(run, lanes, jnp.where(fresh, 0, work.n_kept), work.frames)

    def tick(self, work: Work) -> Work:
        lanes, film = self.stepper.film_block(work.lanes, work.run)
        lane, n_times = indices(self.slots), len(self.looks)

        def due(n_kept: Array) -> tuple[Array, Array]:
            look = take(self.looks, jnp.minimum(n_kept, n_times - 1))
            return look, ~lanes.idle & (n_kept < n_times) & (look < lanes.seen)

        def keep_one(carry: tuple[Array, State]) -> tuple[Array, State]:
            (n_kept, frames), (look, is_due) = carry, due(carry[0])
            rows = jnp.where(is_due, look - work.lanes.seen, 0) * self.slots + lane
            frame = take(tuple(f.reshape(-1, *f.shape[2:]) for f in film), rows)
            return n_kept + is_due, put(frames, lane * n_times + n_kept, frame, is_due)

        carry = work.n_kept, work.frames
        n_kept, frames = lax.while_loop(lambda carry: due(carry[0])[1].any(), keep_one, carry)
        return Work(work.run, lanes.mark((n_kept == n_times) & ~lanes.failed, IDLE), n_kept, frames)

    def done(self, work: Work) -> Array:
        return ~work.lanes.moving

    def report(self, work: Work) -> Report:
        frames = tuple(c[:-1].reshape(self.slots, -1, *c.shape[1:]) for c in work.frames)
        return Report(jnp.maximum(work.lanes.ending, 0), work.lanes.state, frames)

    def columns(self, report: Report) -> Columns:
        frames = {f"frames/{i}": column for i, column in enumerate(report.frames)}
        return dict.fromkeys(COMMON_COLUMNS, report.status) | frames


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class JumpTrajectories(Trajectories):
    """Here `looks` are times, and the last is the horizon. A state holds until the next jump."""

    def tick(self, work: Work) -> Work:
        lanes, film = self.stepper.film_block(work.lanes, work.run)
        lane, n_times = indices(self.slots), len(self.looks)
        now, then = (self.stepper.chain.unflatten_all(s).clock for s in (lanes.state, film))

        def due(n_kept: Array) -> tuple[Array, Array]:
            time = take(self.looks, jnp.minimum(n_kept, n_times - 1))
            is_past = lanes.ended | (time_left(now, time) < 0)
            return time, ~lanes.idle & (n_kept < n_times) & is_past

        def keep_one(carry: tuple[Array, State]) -> tuple[Array, State]:
            (n_kept, frames), (time, is_due) = carry, due(carry[0])
            n_before: Any = sum(row.astype(jnp.int32) for row in time_left(then, time) >= 0)
            rows = jnp.maximum(n_before - 1, 0) * self.slots + lane
            frame = take(tuple(f.reshape(-1, *f.shape[2:]) for f in film), rows)
            frame = select(n_before > 0, frame, work.lanes.state)
            return n_kept + is_due, put(frames, lane * n_times + n_kept, frame, is_due)

        carry = work.n_kept, work.frames
        n_kept, frames = lax.while_loop(lambda carry: due(carry[0])[1].any(), keep_one, carry)
        return Work(work.run, lanes.mark(lanes.ended, IDLE), n_kept, frames)


def simulate(
    key: Any,
    dynamics: Dynamics,
    start: Any,
    *,
    times: Any,
    n_samples: int = 1,
    **options: Unpack[RunOptions],
) -> Any:
    """Plain trajectories: the states at `times`, with leading axes `[n_samples, len(times)]`.

    Args:
        key: A JAX key. Sample i depends on the key and on i alone, whatever the times.
        dynamics, start: As in a `Transition`.
        times: Increasing, from 0 on. Each is rounded to the nearest look at the state; for a
            `JumpProcess` they are exact.
        n_samples: The independent trajectories.
        **options: `threads`, `devices`, `lanes` and `progress`; see `RunOptions`.

    Raises:
        AmsError: If a state is not finite. Under `jax.jit`, that sample's floats are all NaN, and
            the counts of a `JumpProcess` are the lowest integer.
    """
    how = Options.of("simulate", options, is_campaign=False)
    n_samples = _checks.whole_number("n_samples", n_samples)
    # The scheme ends each path itself, so neither set holds a state.
    problem = Transition(dynamics, start, in_a=_nowhere, in_b=_nowhere)
    times = np.array(_checks.increasing_numbers("times", times))
    if times[0] < 0:
        raise ValueError(f"times must be 0 or later, not {times[0]:g}.")
    if has_jumps := isinstance(dynamics, JumpProcess):
        problem = dataclasses.replace(problem, horizon=max(times[-1], _AN_INSTANT))
    looks = times.astype(jnp.result_type(float)) if has_jumps else _looks_at(times, dynamics)
    chain = trace_chain(problem, RULES)
    stepper = make_stepper(key, chain, MOST_STEPS, how, len(looks), n_samples)
    scheme = (JumpTrajectories if has_jumps else Trajectories)(stepper, stepper.tuning.lanes, looks)
    done = run(key, scheme, n_samples, how, "simulate", {})
    for caveat in done._origin.caveats:
        warnings.warn(caveat, stacklevel=3)
    frames = [done.runs[name] for name in done.runs.keys() if name.startswith("frames/")]

    def spoiled(leaf: Any) -> Any:
        failed = (done.runs.status != 0).reshape(-1, *[1] * (leaf.ndim - 1))
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return jnp.where(failed, math.nan, leaf)
        return jnp.where(failed, jnp.iinfo(leaf.dtype).min, leaf) if has_jumps else leaf

    return chain.unflatten(list(map(spoiled, frames)) if _checks.is_traced(frames) else frames)


def _looks_at(times: np.ndarray, dynamics: Dynamics) -> Any:
    interval = dynamics._interval
    if _checks.is_traced(interval):
        return jnp.round(times / interval).astype(jnp.int32)
    if times[-1] / interval >= MOST_STEPS:
        raise ValueError(f"times must end within {MOST_STEPS:,} steps. Raise dt or substeps.")
    return np.rint(times / interval).astype(np.int32)


def _nowhere(state: Any) -> bool:
    return False
