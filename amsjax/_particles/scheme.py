"""What the static schemes share. Each is written for one run, and mapped over slots here."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._driver.scheme import Scheme, static
from amsjax._driver.tuning import Tuning
from amsjax._errors import Status
from amsjax._estimates.runs import Columns
from amsjax._particles.estimate import sample_column
from amsjax._particles.kernel import Kernel, Orders, Particles, rank_of
from amsjax._particles.tally import Outcome, Tally
from amsjax._problems import streams
from amsjax._problems.pytrees import array_in_brief, described
from amsjax._xla.kernels import computed_once, select
from amsjax._xla.numerics import widen
from amsjax._xla.threefry import Words, threefry

T = TypeVar("T")


class Goal(NamedTuple):
    """The event, and when to give up on it."""

    threshold: Any
    inclusive: Any
    levels: Any  # of the tail curve
    patience: Any
    min_log_probability: Any

    @property
    def bar(self) -> Array:
        """The lowest rank in the event."""
        return self._bar(self.threshold)

    @property
    def curve_bars(self) -> Array:
        return self._bar(self.levels)

    def _bar(self, scores: Any) -> Array:
        return rank_of(jnp.asarray(scores)) + jnp.logical_not(self.inclusive)


class Shape(NamedTuple):
    """The sizes that a program is compiled for."""

    n_particles: int
    n_moves: int
    n_kept: int  # failure samples of each run
    tuning: Tuning


class Work(NamedTuple):
    tally: Tally
    progress: Any  # small, and reset when a run starts
    tables: Any  # large, and overwritten before they are read


class Report(NamedTuple):
    tally: Tally
    passed: Array  # each level of the curve
    samples: Any
    extra: Columns


@dataclasses.dataclass(frozen=True)
class StaticScheme(Scheme):
    """A run is a series of stages: ticks work through one, and the end of a round closes it."""

    kernel: Kernel
    root: Array
    goal: Goal
    shape: Shape = static()
    slots: int = static()

    @property
    def problem(self) -> Any:
        return self.kernel.problem, self.goal.threshold, self.goal.inclusive

    def caveats(self) -> tuple[str, ...]:
        return self.kernel.caveats()

    @abc.abstractmethod
    def first_progress(self) -> Any: ...

    @abc.abstractmethod
    def blank_tables(self) -> Any: ...

    @abc.abstractmethod
    def stage_is_over(self, work: Work) -> Array: ...

    @abc.abstractmethod
    def advance(self, work: Work, active: Array) -> Work:
        """One tick of one run. Unless it is `active`, the result is discarded."""

    @abc.abstractmethod
    def close_stage(self, work: Work) -> Work: ...

    def kept(self, work: Work) -> Any:
        """States in the event, once it has been reached."""
        return ()

    def extra_columns(self, work: Work) -> Columns:
        return {}

    @property
    def tuning(self) -> Tuning:
        return self.shape.tuning

    @property
    def width(self) -> int:
        """The lanes of one run."""
        return self.tuning.lanes // self.slots

    def blank(self) -> Work:
        vacant = jnp.full(self.slots, -1, jnp.int32)
        return self._each_slot(lambda run: Work(*self._opening(run), self.blank_tables()), vacant)

    def start(self, work: Work, fresh: Array, run: Array) -> Work:
        return Work(*select(fresh, self._each_slot(self._opening, run), work[:2]), work.tables)

    def tick(self, work: Work) -> Work:
        def active(work: Work) -> Array:
            return work.tally.going & ~self.stage_is_over(work)

        return self._each_slot(_if(active, lambda work: self.advance(work, active(work))), work)

    def end_round(self, work: Work) -> Work:
        close = _if(lambda work: work.tally.going & self.stage_is_over(work), self.close_stage)
        return self._each_slot(close, work)

    def done(self, work: Work) -> Array:
        return ~work.tally.going

    def report(self, work: Work) -> Report:
        def of_one_run(work: Work) -> Report:
            tally = work.tally._replace(culprit=self.kernel.variables(work.tally.culprit))
            samples = self.kernel.variables(self.kept(work)) if self.shape.n_kept else ()
            passed = (tally.outcome == Outcome.REACHED) | (self.goal.curve_bars <= tally.cleared)
            return Report(tally, passed, samples, self.extra_columns(work))

        return self._each_slot(of_one_run, work)

    def columns(self, report: Report) -> Columns:
        tally, xp = report.tally, report.tally.outcome.__array_namespace__()
        status, reached = status_of(tally), tally.outcome == Outcome.REACHED
        nothing = xp.where(status == 0, -math.inf, math.nan)
        columns = {
            "log_probability": xp.where(reached, tally.log_probability.total(), nothing),
            "iterations": tally.iterations.as_count(),
            "resampled": tally.resampled.as_count(),
            "steps": tally.steps.as_count(),
            "status": status,
            "extinct": tally.outcome == Outcome.EXTINCT,
            "stalled": tally.outcome == Outcome.STALLED,
            "below_floor": tally.outcome == Outcome.BELOW_FLOOR,
            "sluggish": widen(tally.mixing.sluggish) / xp.maximum(tally.mixing.windows, 1),
        }
        if len(self.goal.levels):
            # A run that gave up knows nothing of the levels that it did not pass.
            columns["log_curve"] = xp.where(
                report.passed, tally.log_curve.total(), nothing[:, None]
            )
        for path, leaf in jax.tree.leaves_with_path(report.samples):
            kept = reached.reshape(-1, *[1] * (leaf.ndim - 1))  # the rest is another run's
            columns[sample_column(path)] = xp.where(kept, leaf, xp.zeros_like(leaf))
        return columns | {name: widen(column) for name, column in report.extra.items()}

    def explain(self, status: Status, report: Report) -> str:
        if status == Status.NAN_SCORE:
            return nan_score(report.tally.culprit)
        return (
            "the walks took far more steps within one batch than their law allows. Check that the "
            "move is reversible for the law of the sample."
        )

    def key(self, tally: Tally, particle: Array, attempt: Any = 0) -> Words:
        """The key of one draw, whichever lane makes it."""
        stream = streams.stream_key(self.root, tally.run, particle)
        return computed_once(threefry(computed_once(stream), tally.stage, attempt))

    def draw_or_move(
        self, tally: Tally, starts: Callable[[], Particles], orders: Orders
    ) -> tuple[Particles, Tally, Array]:
        """New particles: draws in the first stage, moves in the others. Also their cost."""
        drawing = (tally.stage == 0) | self.kernel.is_exact
        moving, n_moves = orders.live & ~drawing, self.shape.n_moves

        def draw() -> tuple[Particles, Array]:
            drawn = self.kernel.draw(orders.key, orders.live & drawing)
            return drawn, jnp.zeros(self.width, jnp.int32)

        def move() -> tuple[Particles, Array]:
            return self.kernel.move(starts(), orders._replace(live=moving), n_moves)

        new, changes = draw() if self.kernel.is_exact else lax.cond(drawing, draw, move)
        tally = tally.note_moves(moving, n_moves, changes).refuse_nan(new, orders.live)
        return new, tally, jnp.sum(orders.live, dtype=jnp.int32) * jnp.where(drawing, 1, n_moves)

    def give_up_if_due(self, tally: Tally) -> Tally:
        tally = tally.end(tally.fruitless.total() >= self.goal.patience, Outcome.STALLED)
        too_low = tally.log_probability.total() < self.goal.min_log_probability
        return tally.end(too_low, Outcome.BELOW_FLOOR)

    def _opening(self, run: Array) -> tuple[Tally, Any]:
        return Tally.opening(
            run, self.kernel.blank(1), len(self.goal.levels)
        ), self.first_progress()

    def _each_slot(self, function: Callable[[Any], T], argument: Any) -> T:
        if self.slots > 1:
            return jax.vmap(function)(argument)
        # Without vmap, branches stay branches and a move may be one kernel.
        result = function(jax.tree.map(lambda leaf: leaf[0], argument))
        return jax.tree.map(lambda leaf: leaf[None], result)


def nan_score(inputs: Any) -> str:
    """The message for a score that is NaN at the first of these rows."""
    where = described(inputs, lambda leaf: array_in_brief(leaf[0]))
    return (
        f"the score is NaN at the inputs {where}. Make it defined wherever the inputs can "
        "lie; it may be -inf where there is no failure."
    )


def status_of(tally: Tally) -> Any:
    failures = {Outcome.NAN_SCORE: Status.NAN_SCORE, Outcome.OVERFLOW: Status.TOO_MANY_PATHS}
    return sum((tally.outcome == cause) * np.int32(status) for cause, status in failures.items())


def _if(condition: Callable[[T], Array], update: Callable[[T], T]) -> Callable[[T], T]:
    """A loop of at most one trip, which updates tables in place where `lax.cond` copies them."""

    def guarded(value: T) -> T:
        first = condition(value), value
        return lax.while_loop(lambda c: c[0], lambda c: (jnp.bool_(False), update(c[1])), first)[1]

    return guarded
