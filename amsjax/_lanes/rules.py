"""A `Transition` as a Markov chain: its time and what it remembers join the state."""

import contextlib
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._errors import Status
from amsjax._lanes import jumping
from amsjax._lanes.chain import GOING, IN_A, IN_B, Rules, Sighting
from amsjax._problems.calling import (
    Context,
    as_arrays,
    boolean_scalar,
    call,
    extra_parameters,
    readings_of,
    real_scalar,
)
from amsjax._problems.jumps import JumpProcess
from amsjax._problems.observables import Observable
from amsjax._problems.transition import Transition
from amsjax._xla.decimals import decimal_multiple
from amsjax._xla.fingerprint import recording
from amsjax._xla.numerics import LongSum

Observables = Mapping[str, Observable]


class PathState(NamedTuple):
    """Parts that nobody asked for are empty, and cost nothing."""

    x: Any
    clock: Any  # the looks since the start or, for a jump process, the time as a `LongSum`
    memory: Any
    totals: dict[str, Any]  # of the observables
    fired: Any = None  # for a jump process, what led here


def depends_on_time(problem: Transition) -> bool:
    """Whether anything in the problem reads the clock or the past."""
    own = problem.coordinate, problem.in_a, problem.in_b, problem.valid
    functions = [(f, 1) for f in own if f is not None] + problem.dynamics._functions()
    asked = any("t" in extra_parameters(function, n) for function, n in functions)
    asked |= isinstance(problem.dynamics, JumpProcess) and problem.dynamics.stops is not None
    return asked or problem.horizon is not None or problem.memory is not None


def context_of(problem: Transition, state: PathState) -> Context:
    """What a function may ask for at this state."""
    context = {"dt": problem.dynamics._interval}
    if isinstance(state.clock, LongSum):
        context["t"] = lambda: state.clock.high
    elif state.clock is not None:
        time_after = functools.partial(_time, problem, state.clock)
        context |= {"t": functools.partial(time_after, 0), "_time_after": time_after}
    if problem.memory is not None and state.memory is not None:
        context["memory"] = problem.memory._value("memory", state.memory)
    return context


def _time(problem: Transition, clock: Array, substeps: Any) -> Array:
    """The time as a person would write it, so that `t >= 0.3` holds after 30 steps of 0.01."""
    dynamics = problem.dynamics
    rough = clock * dynamics.dt
    if not jnp.issubdtype(rough.dtype, jnp.floating):
        return rough
    dt = jnp.asarray(dynamics.dt).astype(rough.dtype)
    t = decimal_multiple(clock.astype(dt.dtype) * dynamics.substeps + substeps, dt)
    if problem.horizon is not None:  # which may be no decimal, as with a period of 2π
        is_horizon = jnp.abs(t - problem.horizon) <= jnp.minimum(
            4 * jnp.finfo(t.dtype).eps * t, dt / 4
        )
        t = jnp.where(is_horizon, problem.horizon, t)
    return jnp.full_like(rough, t)  # as weak a type as dt has, or it would widen the user's floats


def _begin(
    observables: Observables, timed: bool, problem: Transition, key: Array, run: Array
) -> PathState:
    x = problem.start
    x = as_arrays("start", call("start", x, key, context={"_run": run}) if callable(x) else x)
    if isinstance(problem.dynamics, JumpProcess):
        return _first_state(observables, timed, problem, problem.dynamics._counts(x))
    return _first_state(observables, timed, problem, _as_understood(problem, x, key))


def _as_understood(problem: Transition, start: Any, key: Array) -> Any:
    """A list of numbers is a pytree, unless the problem's functions take it for an array."""

    def try_out(x: Any) -> Any:
        state = _first_state({}, False, problem, x)
        size = _noise_size(problem, state)
        noise = key if size is None else jnp.zeros(size)
        return _inspect(problem, _step({}, problem, noise, state, jnp.array(True)))

    if len(readings := readings_of(start)) > 1:
        for reading in readings:
            with contextlib.suppress(Exception), recording():
                jax.eval_shape(try_out, reading)
                return reading
        # Fail here, so that `trace` tries again with the values of the functions' own numbers.
        jax.eval_shape(try_out, start)
    return start


def _first_state(observables: Observables, timed: bool, problem: Transition, x: Any) -> PathState:
    timed = timed or bool(observables) or depends_on_time(problem)
    state = PathState(x, jnp.int32(0) if timed else None, None, {})
    if isinstance(problem.dynamics, JumpProcess):
        clock = LongSum.zeros((), float) if timed else None
        state = PathState(x, clock, None, {}, jumping.Fired(jnp.asarray(jumping.NO_JUMP)))
    if problem.memory is not None:
        state = state._replace(
            memory=problem.memory._begin("memory", x, context_of(problem, state))
        )
    context = context_of(problem, state)
    return state._replace(totals={n: o._begin(n, x, context) for n, o in observables.items()})


def _noise_size(problem: Transition, state: PathState) -> int | None:
    return problem.dynamics._noise_size(state.x, context_of(problem, state))


def _step(
    observables: Observables, problem: Transition, noise: Any, old: PathState, live: Array
) -> PathState:
    dynamics, context = problem.dynamics, context_of(problem, old)
    if isinstance(dynamics, JumpProcess):
        if not isinstance(noise, jumping.Draw):
            noise = jumping.draw(noise, jumping.rates_at(dynamics, old.x, old.clock, context))
        move = jumping.move(dynamics, problem.horizon, old.x, old.clock, *noise)
        return moved_on(observables, problem, old, move)
    x = dynamics._step(noise, old.x, {**context, "_live": live})
    new = PathState(x, None if old.clock is None else old.clock + 1, None, {})
    return _remembering(observables, problem, old, new, {})


def moved_on(
    observables: Observables, problem: Transition, old: PathState, move: jumping.Move
) -> PathState:
    """The state of a jump process after a move. Observables get the wait as their `dt`."""
    new = PathState(move.x, move.clock, None, {}, move.fired)
    return _remembering(observables, problem, old, new, {"dt": move.wait})


def _remembering(
    observables: Observables, problem: Transition, old: PathState, new: PathState, more: Context
) -> PathState:
    if problem.memory is not None:
        context = {**context_of(problem, new), **more}
        new = new._replace(memory=problem.memory._update("memory", old.memory, new.x, context))
    context = {**context_of(problem, new), **more}
    totals = {n: o._update(n, old.totals[n], new.x, context) for n, o in observables.items()}
    return new._replace(totals=totals)


def membership(problem: Transition, name: str, state: PathState, default: Any) -> Array:
    """Whether the state is in the set `name`, such as "in_a"; `default` if there is none."""
    function = getattr(problem, name)
    if function is None:
        return jnp.asarray(default)
    return boolean_scalar(name, call(name, function, state.x, context=context_of(problem, state)))


def _inspect(problem: Transition, state: PathState) -> Sighting:
    level = jnp.float32(0)
    if problem.coordinate is not None:
        level = call("coordinate", problem.coordinate, state.x, context=context_of(problem, state))
        level = real_scalar("coordinate", level)
    above = jnp.array(True)
    if problem.z_max is not None:
        above = level > jnp.asarray(problem.z_max, level.dtype)
    in_a = membership(problem, "in_a", state, default=False)
    in_b = membership(problem, "in_b", state, default=above)
    failed = in_a
    if problem.horizon is not None and isinstance(state.clock, LongSum):
        failed |= jumping.time_left(state.clock, problem.horizon) <= 0
    elif problem.horizon is not None and state.clock is not None:
        looks = jnp.round(problem.horizon / problem.dynamics._interval)
        failed |= state.clock >= looks.astype(jnp.int32)
    finite = jnp.array(True)
    for leaf in jax.tree.leaves(state.x):
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            finite &= jnp.isfinite(leaf).all()
    verdicts: list[tuple[Array, int]] = [
        (failed, IN_A),
        (in_b, IN_B),
        (in_b & ~above, Status.B_BELOW_Z_MAX),
        (in_a & in_b, Status.SETS_OVERLAP),
        (jnp.isnan(level), Status.NAN_COORDINATE),
        (~finite, Status.NOT_FINITE),
    ]
    if problem.valid is not None:
        verdicts.insert(-1, (~membership(problem, "valid", state, default=True), Status.NOT_VALID))
    if isinstance(problem.dynamics, JumpProcess):
        verdicts[-1:-1] = jumping.verdicts(problem.dynamics, state.x, state.fired)
    ending = jnp.int32(GOING)
    for holds, verdict in verdicts:  # the last that holds wins
        ending = jnp.where(holds, np.int32(verdict), ending)
    return Sighting(level, ending, finite)


def path_rules(observables: Observables, timed: bool = False) -> Rules:
    """The rules of any `Transition`, with these observables. `timed` forces a clock."""
    return Rules(
        functools.partial(_begin, observables, timed),
        _noise_size,
        functools.partial(_step, observables),
        _inspect,
    )


RULES = path_rules({})
