"""A `Transition` as a Markov chain: its time and what it remembers join the state."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._errors import Status
from amsjax._lanes.chain import GOING, IN_A, IN_B, Rules, Sighting
from amsjax._problems.calling import (
    Context,
    as_arrays,
    boolean_scalar,
    call,
    extra_parameters,
    real_scalar,
)
from amsjax._problems.observables import Observable
from amsjax._problems.transition import Transition

Observables = Mapping[str, Observable]


class PathState(NamedTuple):
    """Parts that nobody asked for are empty, and cost nothing."""

    x: Any
    clock: Array | None  # the steps since the start
    memory: Any
    totals: dict[str, Any]  # of the observables


def depends_on_time(problem: Transition) -> bool:
    """Whether anything in the problem reads the clock or the past."""
    functions = [(f, 1) for f in (problem.coordinate, problem.in_a, problem.in_b) if f]
    functions += problem.dynamics._functions()
    asked = any("t" in extra_parameters(function, n) for function, n in functions)
    return asked or problem.horizon is not None or problem.memory is not None


def context_of(problem: Transition, state: PathState) -> Context:
    """What a function may ask for at this state."""
    context = {"dt": problem.dynamics.dt}
    if state.clock is not None:
        context["t"] = state.clock * problem.dynamics.dt
    if problem.memory is not None and state.memory is not None:
        context["memory"] = problem.memory._value("memory", state.memory)
    return context


def _begin(
    observables: Observables, timed: bool, problem: Transition, key: Array, run: Array
) -> PathState:
    x = problem.start
    x = as_arrays("start", call("start", x, key, context={"_run": run}) if callable(x) else x)
    timed = timed or bool(observables) or depends_on_time(problem)
    state = PathState(x, jnp.int32(0) if timed else None, None, {})
    if problem.memory is not None:
        state = state._replace(
            memory=problem.memory._begin("memory", x, context_of(problem, state))
        )
    context = context_of(problem, state)
    return state._replace(totals={n: o._begin(n, x, context) for n, o in observables.items()})


def _noise_size(problem: Transition, state: PathState) -> int | None:
    return problem.dynamics._noise_size(state.x, context_of(problem, state))


def _step(
    observables: Observables, problem: Transition, noise: Array, old: PathState, live: Array
) -> PathState:
    x = problem.dynamics._step(noise, old.x, {**context_of(problem, old), "_live": live})
    new = PathState(x, None if old.clock is None else old.clock + 1, None, {})
    if problem.memory is not None:
        memory = problem.memory._update("memory", old.memory, x, context_of(problem, new))
        new = new._replace(memory=memory)
    context = context_of(problem, new)
    totals = {n: o._update(n, old.totals[n], x, context) for n, o in observables.items()}
    return new._replace(totals=totals)


def membership(problem: Transition, name: str, state: PathState, default: Any) -> Array:
    """Whether the state is in the set `name`, "in_a" or "in_b"; `default` if there is none."""
    function = getattr(problem, name)
    if function is None:
        return jnp.asarray(default)
    return boolean_scalar(name, call(name, function, state.x, context=context_of(problem, state)))


def _inspect(problem: Transition, state: PathState) -> Sighting:
    level = call("coordinate", problem.coordinate, state.x, context=context_of(problem, state))
    level = real_scalar("coordinate", level)
    above = level > jnp.asarray(problem.z_max, level.dtype)
    in_a = membership(problem, "in_a", state, default=False)
    in_b = membership(problem, "in_b", state, default=above)
    failed = in_a
    if problem.horizon is not None and state.clock is not None:
        failed |= state.clock >= jnp.round(problem.horizon / problem.dynamics.dt).astype(jnp.int32)
    finite = jnp.array(True)
    for leaf in jax.tree.leaves(state.x):
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            finite &= jnp.isfinite(leaf).all()
    verdicts = [
        (failed, IN_A),
        (in_b, IN_B),
        (in_b & ~above, Status.B_BELOW_Z_MAX),
        (in_a & in_b, Status.SETS_OVERLAP),
        (jnp.isnan(level), Status.NAN_COORDINATE),
        (~finite, Status.NOT_FINITE),
    ]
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
