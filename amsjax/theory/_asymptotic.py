"""The variances of fixed effort and of AMS with many replicas (Cérou §3.3 to §3.5).

Each function gives σ² / p². Divide it by `n_replicas` for the relative variance of one run.
"""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from amsjax._checks import fraction, whole_number
from amsjax._fixed.levels import checked_resampling
from amsjax.theory._stages import Operators, Stages


def fixed_effort_variance(
    operators: Operators, *, resampling: Literal["keep_survivors", "multinomial"] = "keep_survivors"
) -> float:
    """σ² / p² for `fixed_effort` (Cérou eq. 3.3).

    It is Σ (1/θ − 1) + Σ (1/θ − θ) s over the stages, where θ is the chance to get through and s
    the relative variance of the committor on arrival. Multinomial resampling has 1/θ for 1/θ − θ.
    """
    stages = Stages(operators)
    weights = 1 / stages.chances[:-1]
    if checked_resampling(resampling) == "keep_survivors":
        weights -= stages.chances[:-1]
    return float((1 / stages.chances - 1).sum() + weights @ stages.unevenness[1:])


def fixed_effort_variance_bound(probability: float, n_levels: int) -> float:
    """The least σ² / p² that `fixed_effort` can have: J (p^(−1/J) − 1), for J = `n_levels` + 1."""
    n_stages = whole_number("n_levels", n_levels, low=0) + 1
    return n_stages * math.expm1(-math.log(fraction("probability", probability)) / n_stages)


def ams_variance(probabilities: ArrayLike, committor_variances: ArrayLike) -> float:
    """σ² / p² for `ams` with k = 1 on continuous paths (Cérou eq. 3.7), by the trapezoid rule.

    Args:
        probabilities: The chance to pass each of a fine grid of levels. It falls from 1 to p.
        committor_variances: At each level, the variance of the committor over the states where
            paths first pass it.
    """
    reach, variances = np.asarray(probabilities, float), np.asarray(committor_variances, float)
    if reach.ndim != 1 or len(reach) < 2 or variances.shape != reach.shape:
        raise ValueError(
            "probabilities and committor_variances must be lists of one length, at least 2; "
            f"their shapes are {reach.shape} and {variances.shape}."
        )
    if not (math.isclose(reach[0], 1) and (np.diff(reach) <= 0).all() and reach[-1] > 0):
        raise ValueError("probabilities must fall from 1, at the start, to p > 0, at z_max.")
    if not (np.isfinite(variances) & (variances >= 0)).all():
        raise ValueError("committor_variances must be finite and at least 0.")
    unevenness = (np.sqrt(variances) * reach / reach[-1]) ** 2
    return float(-math.log(reach[-1]) + 2 * np.trapezoid(unevenness, -np.log(reach)))


def ams_variance_bounds(probability: float) -> tuple[float, float]:
    """Bounds on σ² / p² for `ams`: −log p, which the committor attains, and 2 (1 − p) / p."""
    p = fraction("probability", probability)
    return -math.log(p), 2 * (1 - p) / p
