"""One step of a jump process: which reaction fires, when, and what that does to the counts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._errors import Status
from amsjax._lanes.chain import IN_A
from amsjax._problems.calling import Context
from amsjax._problems.jumps import JumpProcess, Labels
from amsjax._problems.streams import uniform
from amsjax._xla.numerics import LongSum
from amsjax._xla.special import log_of_fraction
from amsjax._xla.threefry import FEWEST_ROUNDS, threefry

NO_JUMP, STUCK, _BAD_RATE = np.int32(-1), np.int32(-2), np.int32(-3)
_MOST_JUMPS_WRITTEN_OUT = 128  # entries that are not 0; beyond that, a row is read from the table
_MOST_COUNTS_WRITTEN_OUT = 32
_SHORT_WAIT = 2.0**-7


class Fired(NamedTuple):
    """What led to a state.

    The code is a reaction r, `NO_JUMP` at the start and at a stop, `STUCK` if nothing can happen
    any more, `_BAD_RATE` − r for a rate that is none, or R + e if the event e failed.
    """

    code: Array


class Draw(NamedTuple):
    """The next reaction and the wait for it. The rules take one in place of a key."""

    code: Array
    wait: Array


class Move(NamedTuple):
    x: Array
    clock: LongSum | None
    fired: Fired
    wait: Any


def time_left(clock: LongSum, time: Any) -> Array:
    return (time - clock.high) - clock.low


def last_stop(process: JumpProcess, clock: LongSum | None) -> Any:
    """The time as rates and events see it."""
    if process.stops is None or clock is None:
        return 0.0
    stops = jnp.asarray(process.stops, clock.high.dtype)
    return jnp.maximum(jnp.where(time_left(clock, stops) <= 0, stops, 0).max(), 0)


def next_stop(process: JumpProcess, clock: LongSum | None, horizon: Any) -> Array | None:
    """When the wait is cut short, or None if it never is."""
    if clock is None or (process.stops is None and horizon is None):
        return None
    end = jnp.asarray(jnp.inf if horizon is None else horizon, clock.high.dtype)
    if process.stops is None:
        return end
    stops = jnp.asarray(process.stops, clock.high.dtype)
    return jnp.minimum(jnp.where(time_left(clock, stops) > 0, stops, jnp.inf).min(), end)


def rates_at(process: JumpProcess, x: Array, clock: LongSum | None, context: Context) -> Array:
    return process._rates_at(x, {**context, "t": lambda: last_stop(process, clock)})


def draw(key: Array, rates: Array, pace: Any = None) -> Draw:
    """The code of the next reaction, and the wait for it at the total rate or else at `pace`."""
    n_rounds = (len(rates) - 1).bit_length()
    fine, for_wait, *words = _words(key, n_rounds + 2)
    # An unsound rate wins every round, and so names itself.
    rates = jnp.where(rates >= 0, rates, jnp.inf)
    winner, total = _knock_out(rates, [uniform((word, fine), rates.dtype) for word in words])
    code = jnp.where(total == 0, STUCK, jnp.where(total < jnp.inf, winner, _BAD_RATE - winner))
    wait = _exponential(for_wait, fine, rates.dtype) / jnp.abs(total if pace is None else pace)
    # Stored, or XLA would choose again for each count, and two choices may round differently.
    return Draw(lax.optimization_barrier(code), lax.optimization_barrier(wait))


def _words(key: Array, count: int) -> list[Array]:
    """The key is a hash already, so its own two words come first."""
    first, second = jax.random.key_data(key)
    more = (threefry((first, second), i, 0, FEWEST_ROUNDS) for i in range((count - 1) // 2))
    return [first, second, *(lax.optimization_barrier(w) for pair in more for w in pair)][:count]


def _knock_out(rates: Array, uniforms: list[Array]) -> tuple[Array, Array]:
    """An index drawn in proportion to `rates`, and their sum.

    A cumulative sum in float32 loses any share below 1e-7. Here rates meet in pairs, and the
    smaller wins if a uniform that is dense near 0 falls below its share, which holds to 2⁻⁶².
    One uniform serves a whole round, as only one of its pairs leads to the final.
    """
    index = jnp.asarray(np.arange(len(rates), dtype=np.int32))
    for u in uniforms:
        half = len(rates) // 2
        left, right, bye = rates[:half], rates[half : 2 * half], rates[2 * half :]
        both, left_is_less = left + right, left < right
        upset = u * both < jnp.where(left_is_less, left, right)
        winners = jnp.where(upset == left_is_less, index[:half], index[half : 2 * half])
        rates, index = jnp.concatenate([both, bye]), jnp.concatenate([winners, index[2 * half :]])
    return index[0], rates[0]


def _exponential(word: Array, fine: Array, dtype: Any) -> Array:
    """Right in both tails: a rare event may need a very short wait, or a very long one."""
    tail, is_long = uniform((word, fine), dtype) / 2, word & 1 == 0
    if dtype == jnp.float64:
        return -jnp.where(is_long, jnp.log(tail), jnp.log1p(-tail))
    series = tail * (1 + tail * (1 / 2 + tail * (1 / 3)))
    logarithm = -log_of_fraction(jnp.where(is_long, tail, 1 - tail))
    return jnp.where(is_long | (tail > _SHORT_WAIT), logarithm, series)


def move(
    process: JumpProcess, horizon: Any, x: Array, clock: LongSum | None, code: Array, wait: Array
) -> Move:
    """Take the jump that was drawn, unless a stop or the horizon comes first."""
    later, code, wait = cut_short(process, horizon, clock, code, wait)
    y = x + _change(process.jumps, code, x.dtype)
    y, code = after_events(process, x, clock, y, later, code)
    return Move(y, later, Fired(code), wait)


def cut_short(
    process: JumpProcess, horizon: Any, clock: LongSum | None, code: Array, wait: Array
) -> tuple[LongSum | None, Array, Array]:
    """The next clock, and the code and the wait as they turn out."""
    if clock is None:
        return None, code, wait
    wait = jnp.where(code >= 0, wait, 0)
    later = clock.plus(wait)
    if (stop := next_stop(process, clock, horizon)) is None:
        return later, code, wait
    left = time_left(clock, stop)
    is_cut = jnp.where(code >= 0, wait >= left, code == STUCK) & (stop < jnp.inf)
    later = LongSum(jnp.where(is_cut, stop, later.high), jnp.where(is_cut, 0, later.low))
    return later, jnp.where(is_cut, NO_JUMP, code), jnp.where(is_cut, left, wait)


def after_events(
    process: JumpProcess, x: Array, clock: Any, y: Array, later: Any, code: Array
) -> tuple[Array, Array]:
    """The counts and the code once the events that the move from x to y sets off have run."""
    if process._events is None:
        return y, code
    y, failed = process._events(x, last_stop(process, clock), y, last_stop(process, later))
    return y, jnp.where(failed >= 0, len(process.jumps) + failed, code)


def _change(jumps: np.ndarray, code: Array, dtype: Any) -> Array:
    if (
        np.count_nonzero(jumps) > _MOST_JUMPS_WRITTEN_OUT
        or jumps[0].size > _MOST_COUNTS_WRITTEN_OUT
    ):
        table = jnp.asarray(np.pad(jumps, ((1, 0), (0, 0))).astype(dtype))
        return table.at[jnp.maximum(code + 1, 0)].get(mode="promise_in_bounds")
    changes = [jnp.zeros((), dtype)] * jumps.shape[1]
    for r, s in np.argwhere(jumps).tolist():
        changes[s] = lax.select(code == r, np.array(jumps[r, s], dtype), changes[s])
    return jnp.stack(changes)


def verdicts(process: JumpProcess, x: Array, fired: Fired) -> list[tuple[Array, int]]:
    """How the last step may have ended the path. The last that holds wins."""
    largest = np.array(process._largest_count(x.dtype), x.dtype)
    counts = x if process.jumps.any(axis=0).all() else jnp.where(process.jumps.any(axis=0), x, 0)
    too_low = counts < (-largest if process._is_signed else 0)
    found = [
        (fired.code == STUCK, Status.NO_WAY_OUT if process._must_move else IN_A),
        (((counts > largest) | too_low).any(), Status.BAD_COUNT),
        (fired.code <= _BAD_RATE, Status.BAD_RATE),
    ]
    if process._events is not None:
        found.append((fired.code >= len(process.jumps), Status.BAD_EVENT))
    return found


def culprit(labels: Labels, state: Any) -> str:
    """What `Fired` blames, in a single state that any rules may have wrapped."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, Fired))
    code = int(next(node.code for node in nodes if isinstance(node, Fired)))
    if code >= len(labels.reactions):
        return f"event {labels.events[code - len(labels.reactions)]}"
    if code in (NO_JUMP, STUCK):
        return "the start or an event" if labels.events else "the start"
    return f"reaction {labels.reactions[max(code, int(_BAD_RATE) - code)]}"
