"""Drawing the crossing step again (Bréhier §3.5.1), as a chain that wraps another."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from amsjax._lanes.chain import GOING, Rules, Sighting
from amsjax._xla.kernels import select

_AT_START = -1


class Crossing(NamedTuple):
    now: Any  # while redrawing, the parent's state: hidden, and kept in case no draw succeeds
    before: Any
    floor: Array  # the level to land above while redrawing, and otherwise NaN
    rejections: Array

    @property
    def x(self) -> Any:
        return self.now.x

    @property
    def redrawing(self) -> Array:
        return ~jnp.isnan(self.floor)


def redrawing_crossings(inner: Rules, max_rejections: int) -> Rules:
    """Rules with the extra "rewind", which turns a copy of a parent's state into a child's."""

    def begin(problem: Any, key: Array, run: Array) -> Crossing:
        first = inner.begin(problem, key, run)
        floor = jnp.full_like(inner.inspect(problem, first).level, jnp.nan)
        return Crossing(first, first, floor, jnp.int32(_AT_START))

    def step(problem: Any, noise: Array, state: Crossing, live: Array) -> Crossing:
        before = select(state.redrawing, state.before, state.now)
        drawn = inner.step(problem, noise, before, live)
        rejected = inner.inspect(problem, drawn).level <= state.floor
        rejections = jnp.where(rejected, state.rejections + 1, 0)
        floor = jnp.where(rejected & (rejections < max_rejections), state.floor, jnp.nan)
        return Crossing(select(rejected, state.now, drawn), before, floor, rejections)

    def inspect(problem: Any, state: Crossing) -> Sighting:
        level, ending, finite = inner.inspect(problem, state.now)
        hidden = state.redrawing | (state.rejections == _AT_START) & (ending == GOING)
        return Sighting(
            jnp.where(hidden, -jnp.inf, level), jnp.where(hidden, GOING, ending), finite
        )

    def rewind(problem: Any, state: Crossing, level: Array) -> Crossing:
        return state._replace(floor=jnp.where(state.rejections == _AT_START, jnp.nan, level))

    def on_inner(extra: Callable[..., Any]) -> Callable[..., Any]:
        return lambda problem, state, level: extra(problem, state.now, level)

    extras = {name: on_inner(extra) for name, extra in inner.extras.items()}
    return Rules(
        begin,
        lambda problem, state: inner.noise_size(problem, state.now),
        step,
        inspect,
        extras | {"rewind": rewind},
    )
