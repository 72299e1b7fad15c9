"""Choosing how far a guide thins its paths on the way up.

Where the variance arises near A and the cost near B, thinning gains a factor of ten. Where paths
are safe from the outset, it loses as much.
"""

import dataclasses
import math
from typing import Any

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
_MOST_PILOT_STEPS = 2 * 10**7


def with_best_thinning(
    key: Any, problem: Transition, guide: Guide, max_steps: int, options: Options
) -> Guide:
    """By relative variance × steps in pilot runs, unless they are too noisy to tell."""
    plan = GuidedPlan.of(guide, _FEWEST_PATHS, _PILOT_RUNS, max_steps, options)
    scheme = plan.scheme(key, problem, Observer())

    def price(thinning: float) -> float:
        n_paths = _FEWEST_PATHS
        while True:
            sized = dataclasses.replace(
                scheme, n_paths=np.int32(n_paths), thinning=np.float32(thinning)
            )
            pilot = run(key, sized, _PILOT_RUNS, options, "guided", plan.settings)
            found, steps = pilot.diagnostics, pilot.runs.steps.sum()
            if found.relative_variance < _MOST_RELATIVE_VARIANCE:
                return float(found.relative_variance * steps)
            if _GROWTH * steps > _MOST_PILOT_STEPS or n_paths >= _MOST_PATHS:
                return math.inf
            n_paths *= _GROWTH

    best, lowest = guide.thinning, math.inf
    for thinning in _CANDIDATES:
        if (own := price(thinning)) > lowest:
            break
        if own < lowest:
            best, lowest = thinning, own
    return dataclasses.replace(guide, thinning=best)
