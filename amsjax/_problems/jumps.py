"""Markov jump processes in continuous time: reaction networks and queues."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax import _checks
from amsjax._problems.calling import Context, call, extra_parameters
from amsjax._problems.dynamics import Dynamics
from amsjax._problems.pytrees import array_in_brief
from amsjax._xla.fingerprint import note_values

_LARGEST_JUMP = 2**22


class Labels(NamedTuple):
    """What messages call the parts of a network."""

    reactions: tuple[str, ...]
    species: tuple[str, ...] = ()
    events: tuple[str, ...] = ()


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class JumpProcess(Dynamics):
    """Counts that change by `jumps[r]` at the rate `rates(x)[r]`, simulated exactly (Gillespie).

    The state is the counts, of shape [S]. A step is one jump, and every time is the model's own.

    Attributes:
        rates: A function of the counts that gives the R rates. It gets them as floats, so that a
            product cannot overflow, unless it needs integers, as for an index.
        jumps: Whole numbers, of shape [R, S].
        stops: Times at which a path is looked at although it has not jumped. With them `rates` may
            ask for `t`, and gets the last stop so far, or 0: rates are constant in between.

    Example:
        >>> queue = JumpProcess(lambda x: jnp.array([1.0, 2.0 * (x[0] > 0)]), [[1], [-1]])
    """

    rates: Callable[..., Any]
    jumps: Any
    stops: Any = dataclasses.field(default=None, kw_only=True)
    # (counts before, their stop, counts now, their stop) -> (counts, the event that failed or -1)
    _events: Any = dataclasses.field(default=None, kw_only=True, repr=False)
    _labels: Labels | None = dataclasses.field(default=None, kw_only=True, repr=False)
    _is_signed: bool = dataclasses.field(default=True, kw_only=True, repr=False)
    _must_move: bool = dataclasses.field(default=False, kw_only=True, repr=False)

    dt = 1.0  # lengths of time are counted in the model's own unit

    def __post_init__(self) -> None:
        _checks.function("rates", self.rates)
        object.__setattr__(self, "jumps", _checked_jumps(self.jumps))
        if self.stops is not None:
            object.__setattr__(self, "stops", _checked_stops(self.stops))
        elif "t" in extra_parameters(self.rates, 1):
            raise TypeError(
                "rates asks for t, but exact simulation needs rates that are constant between "
                "jumps. Give the times at which they change as stops=[...]."
            )

    @property
    def _names(self) -> Labels:
        return self._labels or Labels(
            tuple(f"{r} (the jump {array_in_brief(jump)})" for r, jump in enumerate(self.jumps))
        )

    def _functions(self) -> list[tuple[Callable[..., Any], int]]:
        return [(self.rates, 1)]

    def _noise_size(self, state: Any, context: Context) -> None:
        return None

    def _step(self, noise: Array, state: Any, context: Context) -> NoReturn:
        raise NotImplementedError("A jump moves the clock too, so the path's rules take it.")

    def _counts(self, start: Any) -> Array:
        """A start as one array, of a type that is wide enough."""
        if isinstance(start, dict) or jnp.shape(jnp.asarray(start)) != self.jumps.shape[1:]:
            raise ValueError(
                f"start must be an array of {self.jumps.shape[1]} counts, one for each column of "
                f"jumps, not one of shape {jax.tree.map(jnp.shape, start)}."
            )
        x = jnp.asarray(start)
        if jnp.issubdtype(x.dtype, jnp.floating):
            return x.astype(jnp.promote_types(x.dtype, jnp.float32))
        if x.dtype.kind == "u" and x.dtype.itemsize >= 4:  # too high a count must not wrap round
            x = jnp.minimum(x, np.array(np.iinfo(jnp.result_type(int)).max, x.dtype))
        return x.astype(x.dtype if x.dtype in (jnp.int32, jnp.int64) else int)

    def _checked_start(self, start: Any) -> Any:
        """What only the values show, while they are at hand. As an array, a start is no code."""
        if callable(start) or isinstance(start, dict) or _checks.is_traced(start):
            return start
        x = np.asarray(start)
        if x.shape != self.jumps.shape[1:] or x.dtype.kind not in "iuf":
            return start
        counts = x[self.jumps.any(axis=0)]
        if not (np.isfinite(counts) & (counts == np.rint(counts))).all():
            raise ValueError(
                f"start must hold whole numbers, as it is counts, not {array_in_brief(x)}."
            )
        if x.dtype.kind != "f" and (abs(x) > np.iinfo(jnp.result_type(int)).max).any():
            raise ValueError(f"start overflows int32: {array_in_brief(x)}. Turn on jax_enable_x64.")
        return x if isinstance(start, list | tuple) else start

    def _largest_count(self, dtype: Any) -> int:
        """One more jump from here is still exact."""
        is_float = jnp.issubdtype(dtype, jnp.floating)
        top = 2 ** (jnp.finfo(dtype).nmant + 1) if is_float else jnp.iinfo(dtype).max
        return int(top) - int(np.abs(self.jumps).max())

    def _rates_at(self, x: Array, context: Context) -> Array:
        note_values("jumps", self.jumps)
        try:
            rates = call("rates", self.rates, x.astype(float), context=context)
        except (TypeError, IndexError, ValueError):
            if jnp.issubdtype(x.dtype, jnp.floating):
                raise
            rates = call("rates", self.rates, x, context=context)
        if isinstance(rates, list | tuple):
            rates = jnp.array(rates)
        if getattr(rates, "shape", None) != self.jumps.shape[:1]:
            raise ValueError(
                f"rates must return an array of {len(self.jumps)} rates, one for each row of "
                f"jumps, not one of shape {jax.tree.map(jnp.shape, rates)}."
            )
        return jnp.asarray(rates).astype(float)

    def tree_flatten(self) -> tuple[Any, Any]:
        """The jumps are part of the code, which then skips their zeros."""
        is_plain = jax.tree_util.all_leaves([self.rates])
        table = self.jumps.shape, self.jumps.tobytes()
        flags = self._labels, self._is_signed, self._must_move
        plain, with_numbers = (self.rates, None) if is_plain else (None, self.rates)
        return (with_numbers, self.stops, self._events), (plain, table, flags)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Sequence[Any]) -> "JumpProcess":
        (plain, (shape, data), flags), (with_numbers, stops, events) = static, children
        rates = with_numbers if plain is None else plain
        values = rates, np.frombuffer(data, np.int32).reshape(shape), stops, events, *flags
        process = object.__new__(cls)
        vars(process).update(zip((f.name for f in dataclasses.fields(cls)), values, strict=True))
        return process


def _checked_jumps(jumps: Any) -> np.ndarray:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(jumps)):
        raise TypeError("jumps must be static under jax.jit: pass a list or a NumPy array.")
    try:
        table = np.asarray(jumps)
    except ValueError:
        raise ValueError("jumps must have rows of one length: an entry for each count.") from None
    if table.ndim != 2 or not table.size:
        raise ValueError(
            f"jumps must have the shape [reactions, counts], as in [[1], [-1]], not {table.shape}."
        )
    if table.dtype.kind not in "iuf" or (table != np.rint(table)).any():
        raise ValueError(f"jumps must hold whole numbers, not {array_in_brief(table)}.")
    if np.abs(table.astype(float)).max() > _LARGEST_JUMP:
        raise ValueError(f"jumps must change a count by at most {_LARGEST_JUMP:,}.")
    table = table.astype(np.int32)
    table.flags.writeable = False
    return table


def _checked_stops(stops: Any) -> Any:
    _checks.mind_units("stops", stops)
    times = jnp.asarray(stops, float) if _checks.is_traced(stops) else np.array(stops, float)
    if times.ndim != 1 or (isinstance(times, np.ndarray) and np.isnan(times).any()):
        raise ValueError(f"stops must be a sequence of times, not {stops!r}.")
    return times if times.size else None
