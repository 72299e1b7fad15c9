"""From the settings of AMS to the scheme that runs it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from amsjax._ams.crewed import CrewAms
from amsjax._ams.crossing import redrawing_crossings
from amsjax._ams.ladders import MOST_RUNGS
from amsjax._ams.scheme import AmsScheme
from amsjax._ams.solo import SoloAms
from amsjax._ams.stepwise import StepwiseAms
from amsjax._ams.teamed import TeamAms, for_teams
from amsjax._ams.variants import Variant
from amsjax._checks import whole_number
from amsjax._driver import machine
from amsjax._driver.options import Options
from amsjax._driver.tuning import power_of_two_below
from amsjax._lanes.chain import Chain, Rules
from amsjax._lanes.lanes import MOST_REPLICAS, Stepper
from amsjax._lanes.observer import Observer
from amsjax._lanes.rules import context_of
from amsjax._lanes.setup import DEFAULT_RUNS, is_one_by_one, make_stepper
from amsjax._problems.calling import call, real_scalar
from amsjax._problems.streams import as_jax_key
from amsjax._xla.traced import trace

# A crew pays once an iteration has enough paths to fill its lanes and to outweigh a pass over n.
_SMALLEST_CREW_K = 128
_MOST_REPLICAS_PER_K = 128
_PATHS_PER_LANE = 8
_SMALLEST_TEAMED_K = 8
_LADDER_SHARE = 1 / 24  # of the machine's memory, for each thread


class AmsPlan(NamedTuple):
    """The settings that every method built on AMS shares, checked."""

    n: int
    k: int
    n_runs: int | None
    max_steps: int
    options: Options
    variant: Variant | None  # None for AMS by replay

    @classmethod
    def of(
        cls,
        n_replicas: int,
        k: int,
        n_runs: int | None,
        max_steps: int,
        options: Options,
        replay: bool = True,
        variant: Variant | None = None,
    ) -> "AmsPlan":
        n = whole_number("n_replicas", n_replicas, low=2, high=MOST_REPLICAS)
        k = whole_number("k", k)
        if k >= n:
            raise ValueError(f"k must be below n_replicas, so that some survive: {k} ≥ {n}.")
        if variant is not None and not isinstance(variant, Variant):
            raise TypeError(
                f"variant must be an instance of a class in amsjax.variants: {variant!r}."
            )
        variant = variant or (None if replay else Variant())
        return cls(n, k, options.run_count(n_runs, DEFAULT_RUNS), max_steps, options, variant)

    @property
    def settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {"n_replicas": self.n, "k": self.k}
        if self.variant is not None:
            settings["replay"] = False
            if type(self.variant) is not Variant:
                settings["variant"] = type(self.variant).__name__
            if self.variant.max_rejections:
                settings["max_rejections"] = self.variant.max_rejections
        return settings

    def vary(self, rules: Rules) -> Rules:
        """The rules, with what the variant adds to them."""
        if self.variant is None:
            return rules
        if (weight := self.variant.weight) is not None:

            def favour(problem: Any, state: Any, level: Array) -> Array:
                value = call("weight", weight, state.x, context=context_of(problem, state))
                return real_scalar("weight", value).astype(level.dtype)

            rules = dataclasses.replace(rules, extras={**rules.extras, "favour": favour})
        cap = self.variant.max_rejections
        return redrawing_crossings(rules, cap) if cap else rules

    def scheme(self, key: Any, chain: Chain, observer: Observer) -> AmsScheme:
        """The choice never depends on n_runs, as each scheme turns a key into different runs."""
        n, k = self.n, self.k
        if self.variant is not None or not can_replay(chain):
            return self._stepwise(key, chain, observer, self.variant or Variant())
        if is_one_by_one(chain, self.options) and k >= _SMALLEST_TEAMED_K:
            return self._teamed(key, chain, observer)
        if k >= _SMALLEST_CREW_K and n <= _MOST_REPLICAS_PER_K * k:
            stepper, slots = self._crews(key, chain, k / _PATHS_PER_LANE)
        elif chain.likes_company and k >= _SMALLEST_TEAMED_K:
            stepper, slots = self._crews(key, chain, k if chain.calls_host else k / 2)
        else:
            stepper = make_stepper(key, chain, self.max_steps, self.options, n, self.n_runs)
            slots = stepper.tuning.lanes
            return SoloAms(stepper, slots, n, k, observer, _rungs_that_fit(stepper, slots * n))
        return CrewAms(stepper, slots, n, k, observer, _rungs_that_fit(stepper, slots * n))

    def _teamed(self, key: Any, chain: Chain, observer: Observer) -> TeamAms:
        """One run at a time, which uses the threads that other runs leave free."""
        stepper = make_stepper(key, chain, self.max_steps, self.options, self.n, self.n_runs)
        threads = self.options.threads or machine.core_count()
        tuning = for_teams(stepper.tuning, self.k, threads / (self.n_runs or threads))
        stepper = dataclasses.replace(stepper, tuning=tuning)
        n_rungs = max(_rungs_that_fit(stepper, self.n), 1)
        return TeamAms(stepper, 1, self.n, self.k, observer, n_rungs)

    def _crews(self, key: Any, chain: Chain, wanted_width: float) -> tuple[Stepper, int]:
        """A stepper whose lanes divide into crews, and the number of crews."""
        width = power_of_two_below(wanted_width)
        stepper = make_stepper(
            key,
            chain,
            self.max_steps,
            self.options,
            self.n / width,
            self.n_runs and self.n_runs * width,
        )
        tuning = stepper.tuning
        width = min(width, tuning.lanes)
        # Crews take stock together, so on a CPU a wide crew is best left to itself.
        alone = tuning.on_cpu and width * _PATHS_PER_LANE >= _SMALLEST_CREW_K
        slots = 1 if alone and not self.options.lanes else tuning.lanes // width
        tuning = dataclasses.replace(tuning, lanes=slots * width)
        return dataclasses.replace(stepper, tuning=tuning), slots

    def _stepwise(self, key: Any, chain: Chain, observer: Observer, variant: Variant) -> AmsScheme:
        def choose(_: Any, first: Array, second: Array, levels: Array) -> Array:
            def hook(key: Array, levels: Array) -> Array:
                return variant.level(key, levels, self.k)

            key = as_jax_key(first, second)
            own = type(variant).level is not Variant.level
            level = call("level", hook, key, levels, context={}) if own else hook(key, levels)
            return real_scalar("level", level).astype(levels.dtype)

        word = jax.ShapeDtypeStruct((), np.uint32)
        levels = jax.ShapeDtypeStruct((self.n,), chain.layout.level_dtype)
        choose_level = trace(choose, (), word, word, levels)
        stepper, slots = self._crews(key, chain, self.k / 2)
        fits = stepper.tuning.one_kernel and choose_level.fits_one_kernel
        # Most moves are short, and the rest of their block is wasted.
        block = (
            stepper.tuning.block
            if fits or stepper.tuning.is_costly
            else min(stepper.tuning.block, 4)
        )
        tuning = dataclasses.replace(stepper.tuning, one_kernel=fits, block=block)
        stepper = dataclasses.replace(stepper, tuning=tuning)
        return StepwiseAms(stepper, slots, self.n, self.k, observer, choose_level)


def can_replay(chain: Chain) -> bool:
    return chain.is_seeded and (chain.layout.on_cpu or chain.repeats_on_a_gpu)


def _rungs_that_fit(stepper: Stepper, n_replicas: int) -> int:
    """How many states each replica keeps. The runs are the same for any number."""
    if not stepper.tuning.is_costly:
        return 0
    room = _LADDER_SHARE * machine.memory_bytes() / (n_replicas * (stepper.chain.state_bytes + 8))
    return int(min(room, MOST_RUNGS))
