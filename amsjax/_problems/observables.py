"""Functions of a whole path, accumulated along it in fixed memory."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from amsjax import _checks
from amsjax._problems.calling import Context, as_arrays, boolean_scalar, call, like
from amsjax._problems.pytrees import numbers_as_leaves
from amsjax._xla.fingerprint import note_values
from amsjax._xla.numerics import LongSum


@numbers_as_leaves
@dataclasses.dataclass(frozen=True)
class Observable:
    """A function φ of a path, as a fold over its states.

    The class methods make the usual ones. Like the functions of a `Transition`, each function
    here may ask for `t`, `dt` or `memory` by naming a parameter after it.

    Attributes:
        initial: The running total at the start: a pytree of numbers, or a function of the state.
        update: `update(total, state) -> total`, called with each state after the first.
        final: `final(total) -> φ`, a number or an array. By default φ is the total itself.

    Example:
        >>> steps = Observable(initial=0, update=lambda count, state: count + 1)
    """

    initial: Any
    update: Callable[..., Any]
    final: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        _checks.function("update", self.update)
        if self.final is not None:
            _checks.function("final", self.final)

    @classmethod
    def duration(cls) -> "Observable":
        """The time from the start to the end of the path."""
        return cls(lambda state, t: t, lambda total, state, t: t)

    @classmethod
    def integral(cls, function: Callable[..., Any]) -> "Observable":
        """The sum of `function(state)` × dt over every state but the last.

        For a `JumpProcess`, dt is the time spent in that state, so the integral is exact.
        """
        value = _of_state(function)

        def initial(state: Any, _context: Context) -> Any:
            first = value(state, _context)
            return LongSum.zeros(first.shape, first.dtype), first

        def update(total: Any, state: Any, dt: Any, _context: Context) -> Any:
            return total[0].plus(total[1] * dt), value(state, _context)

        return cls(initial, update, lambda total: total[0].total())

    @classmethod
    def maximum(cls, function: Callable[..., Any]) -> "Observable":
        """The largest value of `function(state)` along the path."""
        value = _of_state(function)
        return cls(value, lambda top, state, _context: jnp.maximum(top, value(state, _context)))

    @classmethod
    def at_first(
        cls, condition: Callable[..., Any], function: Callable[..., Any], default: float = 0.0
    ) -> "Observable":
        """`function(state)` at the first state where `condition` holds, or else `default`."""
        _checks.function("condition", condition)
        value = _of_state(function)

        def update(total: Any, state: Any, _context: Context) -> Any:
            met, kept = total
            now = boolean_scalar("condition", call("condition", condition, state, context=_context))
            return met | now, jnp.where(now & ~met, value(state, _context), kept)

        return cls(
            lambda state, _context: update((jnp.array(False), default), state, _context),
            update,
            lambda total: total[1],
        )

    def _begin(self, name: str, state: Any, context: Context) -> Any:
        total = self.initial
        if callable(total):
            total = call(f"initial of {name}", total, state, context=context)
        else:
            note_values(f"initial of {name}", total)
        return as_arrays(f"initial of {name}", total)

    def _update(self, name: str, total: Any, state: Any, context: Context) -> Any:
        label = f"update of {name}"
        return like(label, call(label, self.update, total, state, context=context), total)

    def _value(self, name: str, total: Any) -> Any:
        if self.final is None:
            return total
        return call(f"final of {name}", self.final, total, context={})


def _of_state(function: Callable[..., Any]) -> Callable[[Any, Context], jax.Array]:
    _checks.function("function", function)

    def value(state: Any, _context: Context) -> jax.Array:
        result = jnp.asarray(call("function", function, state, context=_context))
        return result if jnp.issubdtype(result.dtype, jnp.floating) else result.astype(float)

    return value
