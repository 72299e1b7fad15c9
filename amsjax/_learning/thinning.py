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
_PILOT_RUNS, _PILOT_PATHS = 128, 64


def with_best_thinning(
    key: Any, problem: Transition, guide: Guide, max_steps: int, options: Options
) -> Guide:
    """By relative variance × steps in pilot runs."""
    plan = GuidedPlan.of(guide, _PILOT_PATHS, _PILOT_RUNS, max_steps, options)
    scheme = plan.scheme(key, problem, Observer())
    best, lowest = guide.thinning, math.inf
    for thinning in _CANDIDATES:
        thinned = dataclasses.replace(scheme, thinning=np.float32(thinning))
        pilot = run(key, thinned, _PILOT_RUNS, options, "guided", plan.settings)
        if (cost := pilot.diagnostics.relative_variance * pilot.runs.steps.sum()) > lowest:
            break
        if math.isfinite(cost):
            best, lowest = thinning, cost
    return dataclasses.replace(guide, thinning=best)
