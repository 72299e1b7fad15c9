"""Cycles from one look in A to the next, for starts whose velocities are drawn afresh.

The states at which a trajectory leaves A were chosen by their velocities. Those that it visits
inside A were not, so there the velocities are Maxwell's, whatever the positions.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from amsjax._lanes.chain import GOING, IN_A, Sighting
from amsjax._lanes.rules import RULES, membership
from amsjax._problems.calling import Context, call
from amsjax._problems.refreshing import Refreshed
from amsjax._problems.transition import Transition
from amsjax._rates.exits import EXIT_RULES, EXITED, Cycle

SPACING = 7  # looks in A from one that is kept to the next


def _step(problem: Any, noise: Array, state: Cycle, live: Array) -> Cycle:
    visits = state.was_in_a + membership(problem, "in_a", state.now, default=False)
    return Cycle(RULES.step(problem, noise, state.now, live), visits)


def _inspect(problem: Any, state: Cycle) -> Sighting:
    level, ending, finite = RULES.inspect(problem, state.now)
    in_a = jnp.where(state.was_in_a >= SPACING, EXITED, GOING)
    return Sighting(level, jnp.where(ending == IN_A, in_a, ending), finite)


def _counting(function: Callable[..., Cycle]) -> Callable[..., Cycle]:
    return lambda *arguments: function(*arguments)._replace(was_in_a=jnp.int32(0))


VISIT_RULES = dataclasses.replace(
    EXIT_RULES,
    begin=_counting(EXIT_RULES.begin),
    step=_step,
    inspect=_inspect,
    extras={"move_on": _counting(EXIT_RULES.extras["move_on"])},
)


def from_visits(problem: Transition, start: Refreshed) -> Transition:
    """The event that a path from a refreshed visit enters B before it is next seen in A."""
    in_a: Any = problem.in_a

    def is_back(state: Any, t: Array, _context: Context) -> Any:
        return call("in_a", in_a, state, context=_context) & (t > 0)

    return dataclasses.replace(problem, start=start, in_a=is_back)
