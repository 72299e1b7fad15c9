"""Keeping an event the same while its coordinate is changed."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from amsjax._problems.calling import Context, call, extra_parameters, real_scalar
from amsjax._problems.observables import Observable
from amsjax._problems.pytrees import numbers_as_leaves
from amsjax._problems.transition import Transition


@numbers_as_leaves
@dataclasses.dataclass(frozen=True)
class _Above:
    """The B of a problem that gave none, kept as it was when the coordinate changes."""

    coordinate: Callable[..., Any]
    z_max: Any

    def __call__(self, state: Any, _context: Context | None = None) -> Array:
        level = call("coordinate", self.coordinate, state, context=_context or {})
        return real_scalar("coordinate", level) > self.z_max


def unchanged(total: Any, state: Any) -> Any:
    return total


def pinned(problem: Transition, *others: Callable[..., Any] | None) -> Transition:
    """The problem with a B and a clock that no longer hang on its coordinate or its `z_max`.

    It has a clock also if one of the `others`, functions of the state, asks for the time.
    """
    functions = problem.coordinate, problem.in_b, *others
    if problem.memory is None and any("t" in extra_parameters(f, 1) for f in functions):
        problem = dataclasses.replace(problem, memory=Observable(0, unchanged))  # for its clock
    in_b = problem.in_b or _Above(problem.coordinate, problem.z_max)
    return dataclasses.replace(problem, in_b=in_b)
