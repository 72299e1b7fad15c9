"""Checks of the settings of methods at fixed levels."""

from typing import Any

import numpy as np

from amsjax._checks import is_traced, mind_units, refuse_derivatives
from amsjax._problems.transition import Transition

_FACTOR_RANGE = 1e-6, 1e9


def checked_levels(levels: Any, problem: Transition) -> np.ndarray:
    """At least one level, strictly increasing, and none above `z_max`."""
    array = _numbers("levels", levels)
    if array.ndim != 1:
        raise ValueError(f"levels must be a flat list such as [0.2, 0.5], not {levels!r}.")
    if not array.size:
        raise ValueError("levels is empty. Give at least one level, or use monte_carlo.")
    for i in np.flatnonzero(np.diff(array) <= 0)[:1]:
        raise ValueError(
            f"levels must be strictly increasing, but {array[i]:g} is followed by "
            f"{array[i + 1]:g}. Sort them and remove repeats."
        )
    # In single precision, so that z_max itself passes whichever precision it was written in.
    if not is_traced(problem.z_max) and np.float32(array[-1]) > np.float32(problem.z_max):
        raise ValueError(
            f"levels must not exceed z_max = {problem.z_max:g}, where splitting stops, but the "
            f"last is {array[-1]:g}. Drop those above it."
        )
    return array


def checked_factors(factors: Any, n_levels: int) -> np.ndarray:
    """One positive factor for each level. A single number serves for all."""
    array = _numbers("factors", factors)
    if array.shape not in ((), (n_levels,)):
        raise ValueError(
            f"factors must be one number, or one for each of the {n_levels} levels, but its "
            f"shape is {array.shape}."
        )
    low, high = _FACTOR_RANGE
    for factor in array[(array < low) | (array > high)][:1]:
        raise ValueError(
            f"factors must be positive, between {low:g} and {high:g}, not {factor:g}. "
            "A factor of 1 leaves a path as it is."
        )
    return np.broadcast_to(array, n_levels)


def checked_resampling(resampling: Any) -> str:
    if not isinstance(resampling, str) or resampling not in ("keep_survivors", "multinomial"):
        raise ValueError(
            f'resampling must be "keep_survivors" or "multinomial", not {resampling!r}.'
        )
    return resampling


def _numbers(name: str, values: Any) -> np.ndarray:
    mind_units(name, values)
    if is_traced(values):
        refuse_derivatives(name, values)
        raise TypeError(f"{name} must be static under jax.jit. Pass a list or a NumPy array.")
    try:
        array = np.asarray(values)
    except ValueError:  # ragged
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a list of real numbers, not {values!r}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, not {values!r}.")
    return array.astype(np.float64)
