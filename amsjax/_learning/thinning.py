"""Choosing how far a guide thins its paths on the way up.

Where the variance arises near A and the cost near B, thinning gains a factor of ten. Where paths
are safe from the outset, it loses as much.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from amsjax._driver.options import Options
from amsjax._driver.run import run
from amsjax._guided.plan import GuidedPlan
from amsjax._lanes.observer import Observer
from amsjax._learning.guide import Guide
from amsjax._problems.transition import Transition

_CANDIDATES = 64.0, 16.0, 4.0, 1.0  # the cheapest pilot first
_PILOT_RUNS, _FEWEST_PATHS, _GROWTH, _MOST_PATHS = 128, 32, 4, 2**13
_MOST_RELATIVE_VARIANCE = 1.0  # of a pilot's runs; with more, a sample shows too little of it
_MOST_PILOT_STEPS, _MOST_PILOT_OPERATIONS = 2 * 10**7, 2 * 10**11
_CLEARLY = 2.0  # one heavy path can move a pilot's price by this factor


class Pilot(NamedTuple):
    price: float  # infinite if it is too noisy to tell
    thinning: float
    next_paths: int | None  # for a larger pilot, if there is time for one


def with_best_thinning(
    key: Any, problem: Transition, guide: Guide, max_steps: int, options: Options
) -> tuple[Guide, int]:
    """By relative variance × steps in pilot runs, unless they are too noisy to tell.

    Also returns the lane steps of those runs.
    """
    plan = GuidedPlan.of(guide, _FEWEST_PATHS, _PILOT_RUNS, max_steps, options)
    scheme = plan.scheme(key, problem, Observer())
    budget = min(
        _MOST_PILOT_STEPS, _MOST_PILOT_OPERATIONS / scheme.stepper.chain.workload.operations
    )

    lane_steps: list[int] = []

    def pilot(thinning: float, n_paths: int) -> Pilot:
        sizes: dict[str, Any] = {"n_paths": np.int32(n_paths), "thinning": np.float32(thinning)}
        sized = dataclasses.replace(scheme, **sizes)
        found = run(key, sized, _PILOT_RUNS, options, "guided", plan.settings)
        lane_steps.append(found.cost.lane_steps)
        variance, steps = found.diagnostics.relative_variance, int(found.runs.steps.sum())
        price = variance * steps if variance < _MOST_RELATIVE_VARIANCE else math.inf
        can_grow = _GROWTH * steps <= budget and n_paths < _MOST_PATHS
        return Pilot(price, thinning, _GROWTH * n_paths if can_grow else None)

    def larger(old: Pilot) -> Pilot:
        return old if old.next_paths is None else pilot(old.thinning, old.next_paths)

    pilots: list[Pilot] = []
    for thinning in _CANDIDATES:
        pilots.append(pilot(thinning, _FEWEST_PATHS))
        while pilots[-1].price == math.inf and pilots[-1].next_paths is not None:
            pilots[-1] = larger(pilots[-1])
        if pilots[-1].price > _CLEARLY * min(pilots).price:
            break
    best, second = sorted(pilots)[:2]
    if second.price < _CLEARLY * best.price:
        best = min(larger(best), larger(second))
    thinning = best.thinning if best.price < math.inf else guide.thinning
    return dataclasses.replace(guide, thinning=thinning), sum(lane_steps)
