"""Learning the committor by value iteration.

The committor q(x) is the mean of weight × q where a short steered trial from x stops. Each sweep
makes such trials and moves the network toward their means, so knowledge spreads between A and B, a
factor of several at a time. First, unsteered walkers spread out from the start until some find B.
"""

import collections
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy
from jax.tree_util import Partial

from amsjax._errors import AmsError, Status
from amsjax._lanes.chain import GOING, IN_A, IN_B
from amsjax._lanes.path_scheme import explain_failure
from amsjax._lanes.steering import as_steered
from amsjax._learning import walkers
from amsjax._learning.fitting import BATCH, Student, fit, log_chances
from amsjax._learning.guide import Guide
from amsjax._learning.network import Network, count_features
from amsjax._learning.trials import SQUAD, TRIALS_PER_STATE, Places, Trials
from amsjax._problems.streams import draw_one, root_key, side_key
from amsjax._problems.transition import Transition

_SCOUTING_STEPS = 1, 2, 4, 8, 16, 32, 64  # nobody knows the time in which the chain relaxes
_MOST_SCOUTING_SWEEPS = 300
# The fewest sweeps, and how many for each that it took to find B. A grid over few features can be
# filled, which finds every route. Among many, novelty only leads ever further from any path.
_THOROUGH_SCOUTING, _BRIEF_SCOUTING = (100, 3), (12, 2)
_MOST_TRIAL_STEPS = 64
_FROM_THE_START, _FROM_THE_MAP = 1 / 8, 1 / 8  # shares of a sweep's states
_UNSMOOTHED = 1 / 8  # of the smoothed network's lessons
_SWEEPS_REMEMBERED, _BATCHES_PER_SWEEP = 4, 32
_DEPTH = 6.0  # how far below the start's log committor the targets go
_LARGEST_MISFIT = 0.3  # the log of the mean of target over network
_LONGEST_FALL = 4.0  # of a target below the network: where all trials fail, the loss has no minimum


class Trainer:
    """Call `scout` until it returns False, and then `improve` as often as there is time for."""

    def __init__(
        self,
        key: Any,
        problem: Transition,
        features: Callable[..., Any],
        n_states: int,
        width: int,
        max_steps: int,
    ) -> None:
        self.rng = np.random.default_rng(np.asarray(root_key(side_key(key))))
        self.n_squads = math.ceil(n_states * TRIALS_PER_STATE / SQUAD)
        self.n_states, self.max_steps = self.n_squads * SQUAD // TRIALS_PER_STATE, max_steps
        self.problem, self.trials = problem, Trials(problem, features)
        fresh = Student.of(Network.fresh(self.rng, count_features(problem, features), width))
        self.student = self.smoothed = fresh  # see `Guide`
        self.starts = self._first_places()
        self.lane_steps = int(self.starts.steps.sum())
        self.map = self.front = self.starts  # all that scouting found; where the last trials ended
        self.lessons: collections.deque[Any] = collections.deque(maxlen=_SWEEPS_REMEMBERED)
        self.sweeps = self.found_b_at = 0
        self.can_fill_a_grid = self.starts.features.shape[1] <= walkers.MOST_DIMENSIONS
        self.has_converged = False

    @property
    def guide(self) -> Guide:
        network, smoothed = jax.device_get((self.student.network, self.smoothed.network))
        return Guide(network, smoothed, self.trials.features)

    def scout(self) -> bool:
        """One sweep toward what is new. It goes on well after B is found, for other ways there."""
        self.sweeps += 1
        starts = walkers.drawn(
            self.rng, self.map, self.n_states, walkers.novelty(self.rng, self.map)
        )
        ends = self._try(starts, self.rng.choice(_SCOUTING_STEPS, self.n_squads), pull=0)
        seen = walkers.joined([self.map, ends.at(ends.ending == GOING)])
        size = TRIALS_PER_STATE * self.n_states
        self.map = self.front = walkers.thinned(
            self.rng, seen, size, walkers.novelty(self.rng, seen)
        )
        if not self.found_b_at and (ends.ending == IN_B).any():
            self.found_b_at = self.sweeps
        if self.found_b_at:
            fewest, factor = _THOROUGH_SCOUTING if self.can_fill_a_grid else _BRIEF_SCOUTING
            if self.sweeps < max(factor * self.found_b_at, fewest):
                return True
            spread = self.map.features.std(axis=0)
            centre, spread = self.map.features.mean(axis=0), np.where(spread > 0, spread, 1)
            network = self.student.network._replace(centre=centre, spread=spread)
            self.student = self.smoothed = self.student._replace(network=network)
            return False
        if self.sweeps == _MOST_SCOUTING_SWEEPS:
            raise AmsError(
                "Exploring from the start never reached B, so there is nothing to learn from. "
                "Check that B can be reached. In many dimensions, give a few features or a "
                "coordinate that change on the way there; for slow dynamics, raise substeps."
            )
        return True

    def improve(self, rate: float) -> None:
        """One sweep of trials and training."""
        rng, log_q = self.rng, self._log_q(self.starts)
        at_start = scipy.special.logsumexp(log_q + as_steered(self.starts.state).log_weight)
        floor = at_start - math.log(len(log_q)) - _DEPTH
        # Even in log q, as a path needs the guide for each decade. Novelty keeps all ways in view.
        decades = np.floor(np.maximum(self._log_q(self.front), floor + _DEPTH / 2) + rng.random())
        chances = walkers.rarity(decades)
        if self.can_fill_a_grid:
            chances = (chances + walkers.novelty(rng, self.front)) / 2
        n_first, n_mapped = (
            int(share * self.n_states) for share in (_FROM_THE_START, _FROM_THE_MAP)
        )
        starts = walkers.joined(
            [
                walkers.drawn(rng, self.starts, n_first, None),
                walkers.drawn(rng, self.map, n_mapped, None),
                walkers.drawn(rng, self.front, self.n_states - n_first - n_mapped, chances),
            ]
        )
        starts = starts.at(np.argsort(before := self._log_q(starts)))  # alike trials stop alike
        ends = self._try(starts, np.full(self.n_squads, _MOST_TRIAL_STEPS), pull=1)

        going, arrived = ends.ending == GOING, ends.ending == IN_B
        after = np.select([going, arrived], [self._log_q(ends), 0], -np.inf)
        after = np.where(going | arrived, after + as_steered(ends.state).log_weight, -np.inf)
        means = scipy.special.logsumexp(
            after.reshape(-1, TRIALS_PER_STATE), 1, 1 / TRIALS_PER_STATE
        )
        targets = np.maximum(means, np.maximum(np.sort(before) - _LONGEST_FALL, floor))
        # A step may squeeze some directions flat, and the smoothed network must be sane there too.
        is_ahead = (rng.random(len(targets)) > _UNSMOOTHED) & np.isfinite(
            starts.features_ahead
        ).all(1)
        ahead = np.where(is_ahead[:, None], starts.features_ahead, starts.features)
        self.lessons.append((starts.features, ahead, targets.astype(np.float32)))
        self.front = ends.at(going) if going.any() else self.map
        misfit = np.mean(np.exp(np.minimum(targets - np.sort(before), _LONGEST_FALL)))
        self.has_converged = bool(arrived.any() and abs(math.log(misfit)) < _LARGEST_MISFIT)

        features, ahead, targets = map(np.concatenate, zip(*self.lessons, strict=True))
        rows = rng.integers(len(targets), size=(_BATCHES_PER_SWEEP, BATCH))
        self.student = fit(self.student, features[rows], targets[rows], rate)
        self.smoothed = fit(self.smoothed, ahead[rows], targets[rows], rate)

    def _first_places(self) -> Places:
        """The starts; or where they leave A, which then become the problem's starts."""
        places = self.trials.starts(self.smoothed.network, self._root(), self.n_states)
        if (places.ending == IN_A).all():
            places = self.trials.exits(
                self.smoothed.network, self._root(), places.state, self.max_steps
            )
            exits = self.trials.chain(self.smoothed.network).unflatten(places.state)
            self.problem = dataclasses.replace(self.problem, start=Partial(draw_one, exits))
        self._refuse_failures(places, places.ending > GOING)
        if not (going := places.ending == GOING).any():
            raise AmsError(
                "The start lies in B, or its paths do not leave A within max_steps, so they "
                "never split and there is nothing to learn from."
            )
        return self._with_sound_features(places.at(going))

    def _try(self, starts: Places, most_steps: np.ndarray, pull: float) -> Places:
        ends = self.trials.ends(self.smoothed.network, self._root(), starts.state, most_steps, pull)
        self.lane_steps += int(ends.steps.sum())
        # Walkers go where no path would, and a model may well break down out there.
        failed = ends.ending > GOING
        is_far_out = np.isin(ends.ending, [Status.NOT_FINITE, Status.NOT_VALID, Status.NAN_GUIDE])
        self._refuse_failures(
            ends, failed if 4 * failed.sum() > len(failed) else failed & ~is_far_out
        )
        return self._with_sound_features(ends)

    def _refuse_failures(self, places: Places, failed: np.ndarray) -> None:
        if failed.any():
            one, chain = places.at(failed.argmax()), self.trials.chain(self.smoothed.network)
            cause = explain_failure(chain, Status(one.ending), one.state, self.max_steps)
            raise AmsError(f"A trial failed: {cause}")

    def _with_sound_features(self, places: Places) -> Places:
        if not np.isfinite(places.features[places.ending == GOING]).all():
            raise AmsError("features is NaN or infinite at some states. Make it finite everywhere.")
        return places

    def _log_q(self, places: Places) -> np.ndarray:
        """Padded, so that one compiled shape serves."""
        features = places.features
        padded = np.zeros((TRIALS_PER_STATE * self.n_states, features.shape[1]), np.float32)
        padded[: len(features)] = features
        return np.asarray(log_chances(self.student.network, padded))[: len(features)]

    def _root(self) -> np.ndarray:
        return self.rng.integers(2**32, size=2, dtype=np.uint32)
