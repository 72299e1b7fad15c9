"""Levels and factors from the chance of passing each level."""

import math
from typing import NamedTuple

import numpy as np

from amsjax import theory


class Design(NamedTuple):
    """Arguments for `fixed_splitting`. The levels also serve for `fixed_effort`."""

    levels: np.ndarray
    factors: np.ndarray


class Survival(NamedTuple):
    """A falling step function: the chance that a path's highest level exceeds each level."""

    levels: np.ndarray
    chances: np.ndarray


def propose(survival: Survival, probability: float, p0: float) -> Design:
    """Stages of equal chance near `p0`, or as nearly equal as ties in the levels allow."""
    if not len(survival.levels):
        raise ValueError(
            "No path of the pilot failed below z_max, so levels would not help. Use monte_carlo, "
            "or raise z_max."
        )
    # A level from which every path went on to B is of no use.
    useful = max(np.count_nonzero(survival.chances > probability * (1 + 1e-9)), 1)
    log_chances, log_p = np.log(survival.chances[:useful]), math.log(probability)
    n_stages = max(round(log_p / math.log(p0)), 2)
    targets = log_p * np.arange(1, n_stages) / n_stages
    chosen = np.unique([np.argmin(abs(log_chances - target)) for target in targets])
    stage_chances = np.exp(np.diff([0.0, *log_chances[chosen], log_p]))
    return Design(survival.levels[chosen], theory.best_factors(stage_chances))
