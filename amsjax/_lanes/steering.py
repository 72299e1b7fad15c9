"""A chain whose noise leans toward B, with the weight that makes up for it.

A step is x' = move(x, G) for standard normal G. With a guide h, let H(G) = h(move(x, G)). The step
takes G + u for u = ∇H(0), and its weight is exp(−u·G − |u|²/2). This is exact for any h.

The best u comes not from the committor but from its mean over one step's noise, as a function of
the noiseless next state. A guide that knows this offers it as `_ahead`.
"""

import contextlib
import dataclasses
import functools
import math
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._errors import Status
from amsjax._lanes.chain import GOING, Rules, Sighting, State
from amsjax._lanes.rules import PathState, context_of
from amsjax._lanes.tilting import tilted_draw
from amsjax._problems import streams
from amsjax._problems.calling import call, real_scalar
from amsjax._problems.jumps import JumpProcess
from amsjax._problems.transition import Transition
from amsjax._xla.jaxprs import is_key
from amsjax._xla.normals import as_function_of_normals
from amsjax._xla.special import log_sigmoid

LOWEST_HEIGHT = -1e6  # stands for −∞, and its opposite for +∞
_LONGEST_SHIFT = 4.0
# The share of the draws that are wider, and by how many standard deviations of their length.
_WIDE_STARTS, _WIDE_STEPS = (1 / 2, 2.5), (1 / 128, 1.4)


class Steered(NamedTuple):
    """The first fields are scalars, so they have the same place in any flat state."""

    log_weight: Array
    height: Array  # the guide at the state before this one
    pull: Array  # 1, or 0 for a path that is left alone
    now: Any  # a `PathState`

    @property
    def x(self) -> Any:
        return self.now.x

    @property
    def clock(self) -> Any:
        return self.now.clock

    @property
    def totals(self) -> dict[str, Any]:
        return self.now.totals


def as_steered(state: State) -> Steered:
    """The scalars of a flat state by name, with the rest as `now`."""
    return Steered(state[0], state[1], state[2], state[3:])


def as_flat(state: Steered) -> State:
    return (*state[:3], *state.now)


@dataclasses.dataclass(frozen=True)
class Steering:
    """Rules over `PathState`s, and a function that gives the log of the chance to reach B."""

    plain: Rules
    guide: Callable[..., Any]

    @property
    def rules(self) -> Rules:
        return Rules(self.begin, self.noise_size, self.step, self.inspect, self.plain.extras, True)

    def begin(self, problem: Transition, key: Array, run: Array) -> Steered:
        """Half of the Gaussian starts are drawn wider, as B may owe much to rare ones."""
        now, one = self.plain.begin(problem, key, run), jnp.ones((), float)
        first = Steered(0 * one, LOWEST_HEIGHT * one, one, now)
        if not callable(problem.start):
            return first
        if not (exposed := as_function_of_normals(lambda key: self.plain.begin(problem, key, run))):
            return first
        size, start = exposed
        normals = streams.normals_of_key(key, jnp.int32(0), size + 1, one.dtype)
        normals, log_weight = _now_and_then_wider(normals, *_WIDE_STARTS)
        return first._replace(log_weight=log_weight, now=start(normals))

    def noise_size(self, problem: Transition, state: Steered) -> int | None:
        """One more than the plain step's, to choose whether the others are wider."""
        size = self._move(problem, state.now, jnp.array(True))[0]
        return None if size is None else size + 1

    def noiseless(self, problem: Transition, now: PathState) -> PathState:
        """The next state if there were no noise; or this one, if the noise is not in view."""
        size, move = self._move(problem, now, jnp.array(True))
        return now if size is None else move(jnp.zeros(size))

    def step(self, problem: Transition, noise: Array, old: Steered, live: Array) -> Steered:
        move, ahead = self._move(problem, old.now, live)[1], getattr(self.guide, "_ahead", None)
        height_at = functools.partial(_height, self.guide, problem)
        log_ratio: Any = 0
        if isinstance(problem.dynamics, JumpProcess):
            drawn, log_ratio, height = tilted_draw(problem, height_at, noise, old.now, old.pull)
            new = move(drawn)
        elif is_key(noise):
            height, new = height_at(old.now), move(noise)
        else:
            noise, log_ratio = _now_and_then_wider(noise, *_WIDE_STEPS, old.pull > 0)
            height, shift = _value_and_shift(
                lambda normals: _height(ahead or self.guide, problem, _stored(move(normals))), noise
            )
            height, shift = (
                height if ahead else height_at(old.now),
                old.pull.astype(shift.dtype) * shift,
            )
            new, log_ratio = move(noise + shift), log_ratio - jnp.sum(shift * (noise + shift / 2))
        # A path stays where the guide is NaN, for the error to name that state.
        x = jax.tree.map(functools.partial(lax.select, jnp.isnan(height)), old.x, new.x)
        return Steered(
            (old.log_weight + log_ratio).astype(height.dtype),
            jnp.clip(height, LOWEST_HEIGHT, -LOWEST_HEIGHT),
            old.pull,
            new._replace(x=x),
        )

    def inspect(self, problem: Transition, state: Steered) -> Sighting:
        level, ending, finite = self.plain.inspect(problem, state.now)
        is_lost = jnp.isnan(state.height) & (ending <= GOING)
        return Sighting(level, jnp.where(is_lost, np.int32(Status.NAN_GUIDE), ending), finite)

    def _move(self, problem: Transition, now: PathState, live: Array) -> tuple[int | None, Any]:
        """How many normals a step takes, and it as their function; or None, and of a key."""

        def move(noise: Array) -> PathState:
            return self.plain.step(problem, noise, now, live)

        size = self.plain.noise_size(problem, now)
        return (size is None and as_function_of_normals(move)) or (size, move)


def weighted_at_the_start(plain: Rules) -> Rules:
    """For a `Refreshed` start, which is aimed. The steps are left alone."""

    def begin(problem: Transition, key: Array, run: Array) -> Steered:
        (x, log_weight), zero = problem.start.weighted(key, run), jnp.zeros((), float)
        return Steered(zero + log_weight, zero, zero, plain.begin(problem, key, run)._replace(x=x))

    def step(problem: Transition, noise: Array, old: Steered, live: Array) -> Steered:
        return old._replace(now=plain.step(problem, noise, old.now, live))

    return Rules(
        begin,
        lambda problem, state: plain.noise_size(problem, state.now),
        step,
        lambda problem, state: plain.inspect(problem, state.now),
    )


def _now_and_then_wider(
    normals: Array, share: float, reach: float, is_wanted: Any = True
) -> tuple[Array, Array]:
    """All but the first normal, which decides, and their log weight.

    No shift foresees a kick far out in the tail, and B may owe some per cent to such kicks.
    """
    size, least = len(normals) - 1, statistics.NormalDist().inv_cdf(1 - share)
    width = 1 + reach / size**0.5
    drawn = jnp.where(is_wanted & (normals[0] > least), width * normals[1:], normals[1:])
    log_odds = jnp.sum(drawn**2) * (1 - width**-2) / 2 - size * math.log(width)
    log_weight = log_sigmoid(math.log(1 / share - 1) - log_odds) - math.log1p(-share)
    return drawn, jnp.where(is_wanted, log_weight, 0)


def _stored(state: PathState) -> PathState:
    """Or XLA works out the forces again for each feature."""
    return state._replace(x=lax.optimization_barrier(state.x))


def _height(guide: Callable[..., Any], problem: Transition, state: PathState) -> Array:
    value = call("guide", guide, state.x, context=context_of(problem, state))
    return real_scalar("guide", value).astype(float)


def _value_and_shift(function: Callable[[Array], Array], noise: Array) -> tuple[Array, Array]:
    """At no noise. The shift is the slope, capped; or 0 if JAX has none, as for a while loop."""
    zeros = jnp.zeros_like(noise)
    with contextlib.suppress(ValueError, NotImplementedError):
        value, slope = jax.value_and_grad(function)(zeros)
        slope = lax.optimization_barrier(slope)
        length = jnp.sqrt(jnp.sum(slope**2))
        scale = _LONGEST_SHIFT / jnp.maximum(length, _LONGEST_SHIFT)
        return value, jnp.where(length < jnp.inf, scale * slope, 0)
    return function(zeros), zeros
