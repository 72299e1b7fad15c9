"""Learning a guide or a coordinate, with the one trainer."""

import dataclasses
import math
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax

from amsjax import _checks
from amsjax._driver.options import Options, RunOptions
from amsjax._driver.progress import progress_bar
from amsjax._estimates.estimate import Cost
from amsjax._lanes.chain import trace_chain
from amsjax._lanes.rules import RULES
from amsjax._lanes.setup import DEFAULT_MAX_STEPS, require_transition
from amsjax._learning.coordinate import with_network
from amsjax._learning.guide import Guide
from amsjax._learning.network import features_for
from amsjax._learning.thinning import with_best_thinning
from amsjax._learning.trainer import Trainer
from amsjax._problems.pinning import pinned
from amsjax._problems.streams import side_key
from amsjax._problems.transition import Transition

_SWEEPS_PER_ROUND = 4
_FIRST_RATE, _LAST_RATE = 5e-3, 1e-4


class Training(NamedTuple):
    n_rounds: int = 80
    n_states: int = 2048
    width: int = 16
    max_steps: int = DEFAULT_MAX_STEPS


_USUAL = Training()


def learn_guide(
    key: Any,
    problem: Transition,
    *,
    features: Callable[..., Any] | None = None,
    n_rounds: int = _USUAL.n_rounds,
    n_states: int = _USUAL.n_states,
    width: int = _USUAL.width,
    max_steps: int = DEFAULT_MAX_STEPS,
    **options: Unpack[RunOptions],
) -> Guide:
    """Learn the log of the chance to reach B, as a function of the state for `guided`.

    Training draws on streams of its own, so later estimates are unbiased even with the same key.

    Args:
        key: A JAX key.
        problem: It needs no coordinate; one that it has helps to find B. From a start inside A,
            the guide is learned from the exits.
        features: A smooth function from a state to the numbers that the network sees; by default
            all of the state. For a large system give a few, which respect its symmetries.
        n_rounds: The rounds of trials and training.
        n_states: The states from which trials start at a time.
        width: The units in each of the two hidden layers. The network runs at every step.
        max_steps: As for `ams`; also the most steps that a start inside A may take to leave it.
        **options: `threads`, `devices`, `lanes` and `progress`; see `RunOptions`.

    Example:
        >>> guide = learn_guide(key, problem)
        >>> estimate = guided(key, problem, guide=guide)
    """
    how = Options.of("learn_guide", options, is_campaign=False)
    _checks.require_host("learn_guide", (key, require_transition(problem, needs_coordinate=False)))
    return costed_guide(
        key, problem, features, how, Training(n_rounds, n_states, width, max_steps)
    )[0]


def costed_guide(
    key: Any, problem: Transition, features: Any, how: Options, training: Training
) -> tuple[Guide, Cost]:
    """What `learn_guide` does, and what that took."""
    began, trainer = time.perf_counter(), _learn(key, problem, features, training, how)
    quiet = dataclasses.replace(how, progress=False)
    guide, pilot_steps = with_best_thinning(
        side_key(key), trainer.problem, trainer.guide, training.max_steps, quiet
    )
    return guide, Cost(time.perf_counter() - began, 0.0, trainer.lane_steps + pilot_steps)


def learn_coordinate(
    key: Any,
    problem: Transition,
    *,
    features: Callable[..., Any] | None = None,
    n_rounds: int = _USUAL.n_rounds,
    n_states: int = _USUAL.n_states,
    width: int = _USUAL.width,
    max_steps: int = DEFAULT_MAX_STEPS,
    **options: Unpack[RunOptions],
) -> Transition:
    """Return the same event with a coordinate close to the committor, ready for any method.

    The new coordinate is the logit of a small network's committor, and `z_max` is set to match.
    The arguments and the training are those of `learn_guide`.
    """
    how = Options.of("learn_coordinate", options, is_campaign=False)
    require_transition(problem, needs_coordinate=False)
    _checks.require_host("learn_coordinate", (key, problem))
    problem = pinned(problem, features if callable(features) else None)
    guide = _learn(
        key, problem, features, Training(n_rounds, n_states, width, max_steps), how
    ).guide
    return with_network(problem, guide.network, guide.features)


def _learn(
    key: Any,
    problem: Transition,
    features: Callable[..., Any] | None,
    training: Training,
    how: Options,
) -> Trainer:
    n_rounds, n_states, width, max_steps = training
    n_sweeps = _SWEEPS_PER_ROUND * _checks.whole_number("n_rounds", n_rounds)
    sizes = (
        _checks.whole_number("n_states", n_states, 64),
        _checks.whole_number("width", width, 2),
        _checks.whole_number("max_steps", max_steps),
    )
    if features is not None:
        _checks.function("features", features)
    trace_chain(problem, RULES)  # mistakes in the problem show here, by name, before any work
    features = features_for(problem, features)
    bar = progress_bar(how.progress, total=n_sweeps, unit="sweep", desc="exploring")
    with bar, jax.default_device(how.devices[0] if how.devices else None):
        trainer = Trainer(key, problem, features, *sizes)
        while trainer.scout():
            bar.set_postfix_str(f"{trainer.sweeps} sweeps")
        bar.set_description_str("learning")
        bar.set_postfix_str("")
        for done in range(n_sweeps):
            cooling = (1 + math.cos(math.pi * done / n_sweeps)) / 2
            trainer.improve(_LAST_RATE + (_FIRST_RATE - _LAST_RATE) * cooling)
            bar.update()
    if not trainer.has_converged:
        warnings.warn(
            "Training failed: the network is still far from what its own trials give. Raise "
            "n_rounds and n_states, or give other features.",
            stacklevel=5,
        )
    return trainer
