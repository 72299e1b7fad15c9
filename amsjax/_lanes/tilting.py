"""A jump process under other rates: steered by a guide, or differentiated in its own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._checks import refuse_derivatives_of
from amsjax._lanes import jumping
from amsjax._lanes.chain import IN_A, IN_B
from amsjax._lanes.rules import (
    RULES,
    PathState,
    context_of,
    depends_on_time,
    moved_on,
)
from amsjax._problems.transition import Transition

# A poor guide must starve no reaction. So a rate falls by a bounded factor, and rises to at most a
# multiple of all the plain rates together, however small its own share was.
_LOWEST_LOG_FACTOR, _HIGHEST_LOG_FACTOR = -6.0, 60.0
_MOST_TOTALS = 8.0
_MOST_WRITTEN_OUT = 12  # reactions; one at a time, the lanes stay on the last axis


def tilted_draw(
    problem: Transition,
    guide: Callable[[PathState], Array],
    key: Array,
    state: PathState,
    pull: Any = 1,
) -> tuple[Any, Array, Array]:
    """A jump with each rate times exp(guide after it − guide now), or the plain one at no `pull`.

    The factors hold for the whole wait. Where time cannot matter, the wait keeps its own law, which
    spares the weights its noise. In A and in B the guide is not asked, as the chance is known.

    Returns:
        What the rules take in place of a key; its log likelihood ratio; and the guide now. Both
        numbers are NaN if the guide is, here or after a possible jump.
    """
    process: Any = problem.dynamics
    rates = lax.optimization_barrier(_rates(problem, state))
    total, is_possible = rates.sum(), rates > 0

    def height(state: PathState) -> Array:
        ending = RULES.inspect(problem, state).ending
        return jnp.where(ending == IN_B, 0, jnp.where(ending == IN_A, -jnp.inf, guide(state)))

    here, there = guide(state), _after_each(problem, state, height)
    gain = jnp.where(is_possible & (there != here), there - here, 0).astype(rates.dtype)
    is_lost = jnp.isnan(gain).any()
    gain = jnp.where(jnp.isnan(gain) | (pull == 0), 0, gain)
    factors = jnp.exp(jnp.clip(gain, _LOWEST_LOG_FACTOR, _HIGHEST_LOG_FACTOR))
    ceiling = total
    if problem.horizon is not None:  # a jump must be able to come in time
        ceiling += 1 / jnp.maximum(jumping.time_left(state.clock, problem.horizon), 1e-30)
    tilted = jnp.minimum(rates * factors, _MOST_TOTALS * ceiling)
    tilted = jnp.where(is_possible & (tilted > 0) & (total < jnp.inf), tilted, rates)
    tilted = lax.optimization_barrier(tilted)

    is_timed = depends_on_time(problem)
    drawn = jumping.draw(key, tilted, None if is_timed else total)
    _, code, wait = jumping.cut_short(process, problem.horizon, state.clock, *drawn)
    ratio = jnp.where(np.arange(len(rates)) == code, rates / tilted, 0).sum()
    if is_timed:
        log_ratio = jnp.log(jnp.where(code >= 0, ratio, 1)) + (tilted - rates).sum() * wait
    else:
        log_ratio = jnp.log(ratio * (tilted.sum() / total))
    log_ratio = jnp.where(drawn.code >= 0, log_ratio, 0)
    return drawn, jnp.where(is_lost, jnp.nan, log_ratio), jnp.where(is_lost, jnp.nan, here)


def jump_log_density(problem: Transition, before: PathState, after: PathState) -> Array:
    """The log density of one step, as a function of whatever the rates close over.

    Where time cannot matter, it is that of the counts alone, whatever the wait was.
    """
    process: Any = problem.dynamics
    before, after = lax.stop_gradient((before, after))
    refuse_derivatives_of(
        (process.stops, process._events),
        "A parameter moves an event or a stop, and a path's density has no derivative in that. "
        "Leave it out of the parameters, and take a finite difference of two estimates.",
    )
    rates = _rates(problem, before)
    jumped = after.fired.code >= 0
    leads_there = _after_each(problem, before, lambda state: (state.x == after.x).all())
    log_rate = jnp.log(jnp.where(jumped, jnp.where(leads_there, rates, 0).sum(), 1))
    if not depends_on_time(problem):
        return log_rate - jnp.log(jnp.where(jumped, rates.sum(), 1))
    wait = (after.clock.high - before.clock.high) + (after.clock.low - before.clock.low)
    return log_rate - rates.sum() * wait


def _rates(problem: Transition, state: PathState) -> Array:
    process: Any = problem.dynamics
    return jumping.rates_at(process, state.x, state.clock, context_of(problem, state))


def _after_each(
    problem: Transition, state: PathState, function: Callable[[PathState], Array]
) -> Array:
    """`function` of the state after each reaction, were it to fire at once."""
    process: Any = problem.dynamics
    x, clock = state.x, state.clock

    def after(jump: Array, code: Array) -> Array:
        y, code = jumping.after_events(process, x, clock, x + jump, clock, code)
        move = jumping.Move(y, clock, jumping.Fired(code), 0.0)
        return function(moved_on({}, problem, state, move)._replace(totals=state.totals))

    codes: Any = np.arange(len(process.jumps), dtype=np.int32)
    jumps = process.jumps.astype(x.dtype)
    if len(jumps) > _MOST_WRITTEN_OUT:
        return jax.vmap(after)(jumps, codes)
    return jnp.stack(list(map(after, jumps, codes)))
