"""What a run of a static method has found and spent so far, and how it ended."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from amsjax._particles.kernel import Particles, nan_rank
from amsjax._xla.kernels import count, select, take
from amsjax._xla.numerics import LongSum

_FIRST_STEP = 0.8
_SMALLEST_STEP = 1e-7
_TARGET_ACCEPTANCE = 0.35
_MOVES_TO_TRUST = 50  # with fewer, the acceptance rate is mostly noise and adapts the step less


class Outcome(enum.IntEnum):
    GOING = 0
    REACHED = 1
    EXTINCT = 2  # every strict walk stood at one score
    STALLED = 3
    BELOW_FLOOR = 4
    NAN_SCORE = 5
    OVERFLOW = 6


class Mixing(NamedTuple):
    """The step of the moves, and how well they do. A window is the moves made with one step."""

    step: Array
    tried: LongSum  # in this window
    changed: LongSum
    windows: Array
    sluggish: Array  # windows whose chains changed their state less than once each

    @classmethod
    def opening(cls) -> "Mixing":
        zero, nothing = jnp.int32(0), LongSum.zeros(())
        return cls(jnp.float32(_FIRST_STEP), nothing, nothing, zero, zero)

    def note(self, tried: Array, changed: Array) -> "Mixing":
        return self._replace(tried=self.tried.plus(tried), changed=self.changed.plus(changed))

    def adapted(self, chain_length: int) -> "Mixing":
        """Close the window. The rate falls like 1/step once the step is too long."""
        tried, changed = self.tried.total(), self.changed.total()
        rate = (changed + _MOVES_TO_TRUST * _TARGET_ACCEPTANCE) / (tried + _MOVES_TO_TRUST)
        step = self.step * jnp.maximum(rate / _TARGET_ACCEPTANCE, 0.1)
        return Mixing.opening()._replace(
            step=jnp.clip(step, _SMALLEST_STEP, 1),
            windows=self.windows + (tried > 0),
            sluggish=self.sluggish + (changed * chain_length < tried),
        )


class Tally(NamedTuple):
    run: Array
    outcome: Array
    stage: Array  # the batch of walks, or the sweep; 0 draws the first particles
    level: Array  # a rank: this stage looks for higher ones
    cleared: Array  # a rank that all walks have reached
    log_probability: LongSum
    log_curve: LongSum
    iterations: LongSum
    resampled: LongSum
    steps: LongSum
    fruitless: LongSum  # steps since a higher score was last found
    mixing: Mixing
    culprit: Any  # the state at which the score was NaN, as a table of one row

    @classmethod
    def opening(cls, run: Array, one: Particles, n_levels: int) -> "Tally":
        nothing, dtype = LongSum.zeros(()), one.rank.dtype
        lowest = jnp.full((), jnp.iinfo(dtype).min, dtype)
        return cls(
            run=run,
            outcome=jnp.where(run < 0, Outcome.REACHED, Outcome.GOING).astype(jnp.int32),
            stage=jnp.int32(0),
            level=lowest,
            cleared=lowest,
            log_probability=nothing,
            log_curve=LongSum.zeros(n_levels),
            iterations=nothing,
            resampled=nothing,
            steps=nothing,
            fruitless=nothing,
            mixing=Mixing.opening(),
            culprit=one.state,
        )

    @property
    def going(self) -> Array:
        return self.outcome == Outcome.GOING

    def end(self, when: Array, outcome: Outcome) -> "Tally":
        """The first reason to end is the one that stands."""
        return self._replace(outcome=jnp.where(when & self.going, int(outcome), self.outcome))

    def spend(self, steps: Array, fruitful: Array) -> "Tally":
        fruitless = select(fruitful, LongSum.zeros(()), self.fruitless.plus(steps))
        return self._replace(steps=self.steps.plus(steps), fruitless=fruitless)

    def note_moves(self, moved: Array, n_moves: int, changes: Array) -> "Tally":
        changed = jnp.sum(jnp.where(moved, changes, 0), dtype=jnp.int32)
        return self._replace(mixing=self.mixing.note(count(moved) * n_moves, changed))

    def refuse_nan(self, particles: Particles, live: Array) -> "Tally":
        bad = live & (particles.rank == nan_rank(particles.rank))
        first = jax.lax.argmax(bad, 0, jnp.int32)[None]
        culprit = select(bad.any(), take(particles.state, first), self.culprit)
        return self._replace(culprit=culprit).end(bad.any(), Outcome.NAN_SCORE)
