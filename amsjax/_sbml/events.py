"""Events without delay: assignments that run at the moment when a trigger turns true."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._sbml.terms import Formulas, Term, apply, number

_ROUNDS_PER_EVENT = 32  # in one instant, before it counts as a loop
_NONE = np.int32(-1)


class Event(NamedTuple):
    name: str
    trigger: Term
    assignments: dict[int, Term]  # by the entry of the state
    was_true: bool  # just before the start
    persists: bool  # although an earlier event has made its trigger false again
    uses_first_values: bool  # those of the moment when it was triggered


class _Cascade(NamedTuple):
    x: Array
    truths: Array
    pending: Array
    values: Array  # of each assignment, when its event was triggered
    failed: Array
    rounds: Array


def is_whole(value: Any) -> Any:
    """To within the rounding of a concentration times a size."""
    return abs(value - value.round()) <= 3e-7 * abs(value)


class Events:
    """They run one at a time, in the order given. The first `n_counts` entries are counts."""

    def __init__(self, events: Sequence[Event], n_counts: int) -> None:
        self.events, self._n_counts = events, n_counts
        self._targets = [(e, i) for e, event in enumerate(events) for i in event.assignments]
        triggers = [apply("neq", event.trigger, number(0)) for event in events]
        self.formulas = Formulas(triggers + [v for e in events for v in e.assignments.values()])

    def at_start(self, constants: Any, x: Array) -> tuple[Array, Array]:
        return self._settle(constants, np.array([e.was_true for e in self.events]), x, 0.0)

    def __call__(self, constants: Any, x: Array, t: Any, y: Array, u: Any) -> tuple[Array, Array]:
        """The counts after a move from (x, t) to (y, u), and the event that failed or -1."""
        return self._settle(constants, self._look(constants, x, t)[0], y, u)

    def _look(self, constants: Any, x: Array, t: Any) -> tuple[Array, Array]:
        values = self.formulas(constants, x, t)
        return values[: len(self.events)] != 0, values[len(self.events) :]

    def _settle(self, constants: Any, before: Any, x: Array, t: Any) -> tuple[Array, Array]:
        owners = np.array([e for e, _ in self._targets])
        persists = np.array([event.persists for event in self.events])
        keeps = np.array([event.uses_first_values for event in self.events])[owners]
        places = np.arange(len(self.events), dtype=np.int32)

        def first_of(pending: Array) -> Array:
            return jnp.where(pending, places, len(places)).min()

        def run_first(now: _Cascade) -> _Cascade:
            turn = first_of(now.pending)
            values = jnp.where(keeps, now.values, self._look(constants, now.x, t)[1])
            x, is_sound = self._assign(now.x, values, turn)
            truths, values = self._look(constants, x, t)
            triggered = truths & ~now.truths
            pending = triggered | (now.pending & (places != turn) & (persists | truths))
            values = jnp.where(triggered[owners], values, now.values)
            failed = jnp.where(is_sound, now.failed, turn)
            return _Cascade(x, truths, pending, values, failed, now.rounds + 1)

        def goes_on(now: _Cascade) -> Array:
            is_sound = (now.failed < 0) & (now.rounds < _ROUNDS_PER_EVENT * len(places))
            return now.pending.any() & is_sound

        truths, values = self._look(constants, x, t)
        # Stored, so that every assignment of an event sees the same decision.
        pending = lax.optimization_barrier(truths & ~before)
        now = _Cascade(x, truths, pending, values, jnp.asarray(_NONE), jnp.int32(0))
        if len(places) == 1:  # it cannot set itself off
            now = run_first(now)
            return now.x, now.failed
        now = lax.while_loop(goes_on, run_first, now)
        is_endless = now.pending.any() & (now.failed < 0)
        return now.x, jnp.where(is_endless, first_of(now.pending), now.failed)

    def _assign(self, x: Array, values: Array, turn: Array) -> tuple[Array, Array]:
        is_sound = jnp.array(True)
        for k, (e, i) in enumerate(self._targets):
            value, fits = values[k], jnp.isfinite(values[k])
            if i < self._n_counts:
                is_exact = value <= 2 ** (jnp.finfo(value.dtype).nmant + 1)
                value, fits = value.round(), is_whole(value) & (value >= 0) & is_exact
            x = jnp.where((turn == e) & fits & (np.arange(len(x)) == i), value.astype(x.dtype), x)
            is_sound &= fits | (turn != e)
        return x, is_sound
