"""From the settings of guided sampling to the scheme that runs it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from amsjax import _checks
from amsjax._driver.options import Options
from amsjax._guided.scheme import MOST_COPIES_PER_ROOT, STACK_DEPTH, GuidedPaths
from amsjax._lanes.chain import Rules, trace_chain
from amsjax._lanes.lanes import MOST_PATHS
from amsjax._lanes.observer import Observer
from amsjax._lanes.rules import RULES, Observables, path_rules
from amsjax._lanes.scores import Scoring
from amsjax._lanes.setup import DEFAULT_RUNS, make_stepper
from amsjax._lanes.steering import Steering, weighted_at_the_start
from amsjax._lanes.tally import measuring, shapes_of
from amsjax._problems.calling import extra_parameters
from amsjax._problems.transition import Transition

DEFAULT_PATHS, DEFAULT_THINNING = 200, 4.0
_ROOTS_PER_PLAIN_PATH = 16
_STEERED_INTERVAL, _BARE_INTERVAL, _JUMP_INTERVAL = 4, 2, 8  # steps between two windows


class GuidedPlan(NamedTuple):
    """The settings that every method built on guided sampling shares, checked."""

    guide: Callable[..., Any]
    n_paths: int
    n_runs: int | None
    max_steps: int
    options: Options

    @classmethod
    def of(
        cls, guide: Any, n_paths: int, n_runs: int | None, max_steps: int, options: Options
    ) -> "GuidedPlan":
        if guide is not None and not (isinstance(guide, str) and guide == "learn"):
            _checks.function('guide, unless it is "learn",', guide)
        n_paths = _checks.whole_number("n_paths", n_paths, high=MOST_PATHS // MOST_COPIES_PER_ROOT)
        return cls(guide, n_paths, options.run_count(n_runs, DEFAULT_RUNS), max_steps, options)

    @property
    def settings(self) -> dict[str, Any]:
        return {"n_paths": self.n_paths}

    @property
    def thinning(self) -> Any:
        """A learned guide knows its own."""
        thinning = getattr(self.guide, "thinning", DEFAULT_THINNING)
        return thinning.astype(np.float32) if isinstance(thinning, Array) else np.float32(thinning)

    def aimed_scheme(self, key: Any, problem: Transition, observer: Observer) -> GuidedPaths:
        """For a `Refreshed` start, with no guide and no window."""
        chain = trace_chain(problem, weighted_at_the_start(RULES))
        stepper = make_stepper(key, chain, self.max_steps, self.options, STACK_DEPTH, self.n_runs)
        sizes = np.int32(self.n_paths), self.thinning
        return GuidedPaths(stepper, stepper.tuning.lanes, *sizes, 0, None, (), observer)

    def identity(self, problem: Transition, scheme: GuidedPaths) -> Any:
        """What tells one job from another. Steering hides a step whose normals it has exposed."""
        return trace_chain(problem, self._rules({})), scheme.problem, self.thinning

    def _rules(self, observables: Observables, timed: bool = False) -> Rules:
        functions = self.guide, getattr(self.guide, "features", None)  # as a learned guide has
        rules = path_rules(
            observables, timed or any("t" in extra_parameters(f, 1) for f in functions)
        )
        return measuring(rules, observables) if observables else rules

    def scheme(
        self,
        key: Any,
        problem: Transition,
        observer: Observer,
        observables: Observables | None = None,
        scoring: Scoring | None = None,
        timed: bool = False,
    ) -> GuidedPaths:
        """A score takes the place of other observables, and needs no paths that end in A."""
        measured = scoring.observables if scoring else observables or {}
        rules = self._rules(measured, timed)
        rules = scoring.applied_to(rules) if scoring else rules
        chain = trace_chain(problem, Steering(rules, self.guide).rules)
        stepper = make_stepper(key, chain, self.max_steps, self.options, STACK_DEPTH, self.n_runs)
        interval = _BARE_INTERVAL if chain.layout.normals is None else _STEERED_INTERVAL
        interval = interval if chain.layout.network is None else _JUMP_INTERVAL
        interval = 1 if stepper.tuning.in_batches and not chain.calls_host else interval
        # A batch stops when one lane does, so only single steps keep runs independent.
        block = 1 if stepper.tuning.in_batches else interval
        tuning = dataclasses.replace(stepper.tuning, block=block)
        stepper = dataclasses.replace(stepper, tuning=tuning)
        n_plain = -(-self.n_paths // _ROOTS_PER_PLAIN_PATH) if observables else 0
        shapes = shapes_of(chain, measured)
        sizes = np.int32(self.n_paths), self.thinning, n_plain, interval
        return GuidedPaths(stepper, tuning.lanes, *sizes, shapes, observer)
