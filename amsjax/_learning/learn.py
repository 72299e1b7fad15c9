"""Learning the committor by value iteration, on the states that pilot runs visit.

The committor q(x) is the mean of q where a short trial from x stops. Each round makes such trials
and moves the network toward their means, so knowledge spreads from B back to A, a factor of
several at a time. Pilot runs with the network so far supply the states that matter.
"""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.tree_util import Partial

from amsjax import _checks
from amsjax._driver.options import Options, RunOptions
from amsjax._driver.progress import progress_bar
from amsjax._errors import AmsError
from amsjax._lanes.chain import IN_A, IN_B, trace_chain
from amsjax._lanes.rules import RULES, PathState, context_of
from amsjax._lanes.setup import DEFAULT_MAX_STEPS, require_transition
from amsjax._learning.coordinate import feature_vector, features_for, with_network
from amsjax._learning.network import Network, Student, fit
from amsjax._learning.sampling import TRIALS_PER_STATE, pilot_states, trial_ends
from amsjax._problems.calling import Context, call
from amsjax._problems.pinning import pinned
from amsjax._problems.streams import root_key, side_key
from amsjax._problems.transition import Transition
from amsjax._xla.traced import Traced, trace

_PILOT_REPLICAS = 32
_STATES_PER_PILOT_RUN = 32
_ROUNDS_PER_PILOT = 8
_ROUNDS_REMEMBERED = 3
_FIRST_RATE, _LAST_RATE = 5e-3, 2e-4
_PATHS_PER_TRIAL = 20  # the cap on a trial, in typical pilot paths: enough to leave a trap
_DEPTH = 6.0  # how far below the start's log committor the targets go


class Look(NamedTuple):
    features: Any
    level: Any
    ending: Any


def learn_coordinate(
    key: Any,
    problem: Transition,
    *,
    features: Callable[..., Any] | None = None,
    n_rounds: int = 80,
    n_states: int = 4096,
    width: int = 16,
    max_steps: int = DEFAULT_MAX_STEPS,
    **options: Unpack[RunOptions],
) -> Transition:
    """Return the same event with a coordinate close to the committor, ready for any method.

    The new coordinate is the logit of a small network's committor, and `z_max` is set to match.
    Training draws on streams of its own, so later estimates are unbiased even with the same key.

    Args:
        key: A JAX key.
        problem: Its own coordinate guides the first pilot runs, and may be poor.
        features: A function from a state to the numbers that the network sees; by default all of
            the state. For a large system give a few, which respect its symmetries.
        n_rounds: The rounds of trials and training. It takes about three for each factor of ten
            in the probability before the network is roughly right, and as many again to refine it.
        n_states: The states from which trials start in each round.
        width: The units in each of the two hidden layers. The network runs at every step.
        max_steps: As for `ams`.
        **options: `threads`, `devices`, `lanes` and `progress`; see `RunOptions`.
    """
    how = Options.of("learn_coordinate", options, is_campaign=False)
    _checks.require_host("learn_coordinate", (key, require_transition(problem)))
    n_rounds = _checks.whole_number("n_rounds", n_rounds)
    n_states, width = (
        _checks.whole_number("n_states", n_states, 64),
        _checks.whole_number("width", width, 2),
    )
    if features is not None:
        _checks.function("features", features)
    problem = pinned(problem, features)
    quiet = dataclasses.replace(how, progress=False)
    trainer = _Trainer(key, problem, features_for(problem, features), n_states, max_steps, quiet)

    with progress_bar(how.progress, total=n_rounds, unit="round", desc="learning") as bar:
        trainer.begin(width)
        for done in range(n_rounds):
            if done and done % _ROUNDS_PER_PILOT == 0:
                trainer.explore(trainer.learned)
            cooling = (1 + math.cos(math.pi * done / n_rounds)) / 2
            trainer.improve(_LAST_RATE + (_FIRST_RATE - _LAST_RATE) * cooling)
            bar.update()
    if trainer.explore(trainer.learned) == -math.inf:
        warnings.warn(
            "Training failed: no pilot run with the learned coordinate reached B. Raise n_rounds "
            "and n_states, or give other features.",
            stacklevel=3,
        )
    return trainer.learned


class _Trainer:
    def __init__(
        self,
        key: Any,
        problem: Transition,
        features: Callable[..., Any],
        n_states: int,
        max_steps: int,
        options: Options,
    ) -> None:
        self.problem, self.features, self.n_states = problem, features, n_states
        self.max_steps, self.options = max_steps, options
        self.rng = np.random.default_rng(np.asarray(root_key(key)))
        self.keys = (jax.random.fold_in(side_key(key), i) for i in itertools.count())
        self.pilots: list[PathState] = []
        self.frontier: PathState | None = None  # where the last trials stopped
        self.lessons: list[tuple[np.ndarray, np.ndarray]] = []
        self.trial_steps = 0

        def look(problem: Transition, state: PathState) -> Look:
            level, ending, _ = RULES.inspect(problem, state)
            return Look(
                feature_vector(features, state.x, context_of(problem, state)), level, ending
            )

        self._look = look
        # Mistakes in the problem or the features show here, by name, before any work.
        trace_chain(problem, RULES)
        self.start = RULES.begin(problem, next(self.keys), jnp.int32(0))
        self.start_features = look(problem, self.start).features

    @property
    def learned(self) -> Transition:
        return with_network(self.problem, jax.device_get(self.student.network), self.features)

    def look(self, problem: Transition, states: PathState) -> Look:
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), states)
        traced = trace(self._look, problem, one)
        seen = Look(*jax.device_get(_over_states(traced, *jax.tree.leaves(states))))
        if not np.isfinite(seen.features).all():
            raise AmsError("features is NaN or infinite at some states. Make it finite everywhere.")
        return seen

    def explore(self, problem: Transition) -> float:
        """Add the states of a pilot. Returns the log of its estimate."""
        n_runs = max(self.n_states // _STATES_PER_PILOT_RUN, 8)
        states, pilot = pilot_states(
            next(self.keys), problem, _PILOT_REPLICAS, n_runs, self.max_steps, self.options
        )
        if pilot.runs.filled.any():
            self.pilots.append(states)
        if not self.trial_steps:
            path_steps = pilot.runs.steps.sum() / (_PILOT_REPLICAS + pilot.runs.resampled).sum()
            self.trial_steps = min(math.ceil(_PATHS_PER_TRIAL * path_steps) + 1, self.max_steps)
        return pilot.log_probability

    def begin(self, width: int) -> None:
        """Make the first pilots, and a network that mimics the problem's own coordinate."""
        log_p = self.explore(self.problem)
        if not self.pilots:
            raise AmsError(
                "The first pilot runs never split, so there is nothing to learn from. Give the "
                "problem a coordinate that varies along paths, with z_max above the start."
            )
        # A coordinate can hide a channel. The distance from the start favours none.
        seen = self.look(self.problem, self._draw(self.pilots, self.n_states))
        radius = np.linalg.norm(seen.features - np.asarray(self.start_features), axis=1).max()
        self.explore(_outward(self.problem, self.features, self.start_features, float(radius)))

        seen = self.look(self.problem, self._draw(self.pilots, self.n_states))
        self.student = Student.of(Network.fresh(self.rng, seen.features, width))
        rank = np.searchsorted(np.sort(seen.level), seen.level) / self.n_states
        guess = (log_p if math.isfinite(log_p) else -20.0) * (1 - rank)
        self.lessons = [(seen.features, guess.astype(np.float32))] * _ROUNDS_REMEMBERED
        for _ in range(3):
            self._study(_FIRST_RATE)

    def improve(self, rate: float) -> None:
        """One round of trials and training."""
        # Old pilots keep every channel in view, and the ends of trials cover where the next go.
        sources = [self.pilots[-1:], self.pilots, [self.frontier] if self.frontier else self.pilots]
        sizes = np.diff(np.linspace(0, self.n_states, len(sources) + 1).astype(int))
        starts = _joined(list(map(self._draw, sources, sizes)))
        problem = self.learned
        before = self.look(problem, starts)
        ends = trial_ends(
            next(self.keys), problem, starts, before.level, self.trial_steps, self.options
        )
        ends = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), ends)
        after = self.look(problem, ends)

        ended = [after.ending == IN_A, after.ending == IN_B]
        log_q = np.select(ended, [-np.inf, 0], scipy.special.log_expit(after.level))
        log_means = scipy.special.logsumexp(
            log_q.reshape(-1, TRIALS_PER_STATE), 1, 1 / TRIALS_PER_STATE
        )
        # Where every trial fails, as just before a horizon, the loss has no minimum and training
        # diverges. So far below the start, the coordinate plays no part in splitting.
        at_start = scipy.special.log_expit(self.student.network.logit(self.start_features))
        log_means = np.maximum(log_means, at_start - _DEPTH)
        # The network has no say in A and B, so states there teach it nothing.
        inside, going = np.flatnonzero(before.ending == 0), after.ending == 0
        if len(inside):
            rows = np.resize(inside, self.n_states)
            self.lessons = [
                *self.lessons[1:],
                (before.features[rows], log_means[rows].astype(np.float32)),
            ]
        self.frontier = jax.tree.map(lambda leaf: leaf[going], ends) if going.any() else None
        self._study(rate)

    def _study(self, rate: float) -> None:
        self.student = fit(next(self.keys), self.student, *_joined(self.lessons), rate)

    def _draw(self, pools: list[PathState], size: int) -> PathState:
        states = _joined(pools)
        rows = self.rng.integers(len(jax.tree.leaves(states)[0]), size=size)
        return jax.tree.map(lambda leaf: leaf[rows], states)


# A problem may hold functions and strings as leaves, so it cannot itself be an argument.
_over_states = jax.jit(Traced.__call__)


def _joined(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def _outward(
    problem: Transition, features: Callable[..., Any], centre: Array, radius: float
) -> Transition:
    """The problem of getting `radius` away from the start in feature space, or else to B."""

    def distance(centre: Array, state: Any, _context: Context) -> Array:
        away = jnp.linalg.norm(feature_vector(features, state, _context) - centre)
        for name, test, level in (("in_a", problem.in_a, 0.0), ("in_b", problem.in_b, jnp.inf)):
            if test is not None:
                away = jnp.where(call(name, test, state, context=_context), level, away)
        return away

    return dataclasses.replace(
        problem, coordinate=Partial(distance, centre), in_b=None, z_max=radius
    )
