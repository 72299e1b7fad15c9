"""Tests of the premise of a transition time: that the cycles have forgotten where they began.

Each takes cycles as arrays [trajectory, cycle]. The trajectories are independent; cycles are not.
"""

import math
from typing import Any

import numpy as np
import scipy

from amsjax._rates.exits import Lap

_SIGMAS = 5  # as there are a dozen tests
_SHARE_THAT_MATTERS = 0.05  # of the arrivals in B
_RATIO_THAT_MATTERS = 1.1  # of two rates
_SHIFT_THAT_MATTERS = 0.02  # of a mean rank in [0, 1]
_LONGEST_WINDOW = 1024  # cycles; ranking more would cost time and show nothing new
_SHORTEST_MEMORY = 32  # cycles
_LASTING_CORRELATION = 0.8
_CLOCKWORK = 0.5  # the spread of the times to B over their mean, which a constant rate makes 1


def forgets_the_start(laps: Lap, memory: int) -> bool:
    """Whether most cycles come more than `memory` exits after the last start."""
    return bool(not laps.arrived.any() or np.mean(laps.age > memory) > 0.5)


def start_favours_b(laps: Lap, memory: int) -> bool:
    """Whether cycles soon after a start reach B more often than later ones, enough to matter."""
    ages_on_arrival = laps.age[laps.arrived]
    arrivals = len(ages_on_arrival)
    for age in 2 ** np.arange(memory.bit_length() + 1) if arrivals else ():
        young, young_arrivals = np.mean(laps.age <= age), np.count_nonzero(ages_on_arrival <= age)
        if young == 1 or not young_arrivals:
            continue
        excess = young_arrivals - (arrivals - young_arrivals) * young / (1 - young)
        by_chance = scipy.special.bdtrc(young_arrivals - 1, arrivals, young)
        if excess > _SHARE_THAT_MATTERS * arrivals and by_chance < scipy.special.ndtr(-_SIGMAS):
            return True
    return False


def arrives_sooner(laps: Lap, other: Lap) -> bool:
    """Whether the first trajectories reach B at a clearly higher rate than the others."""
    (rate, error), (other_rate, other_error) = _arrival_rate(laps), _arrival_rate(other)
    is_clear = rate - other_rate > _SIGMAS * math.hypot(error, other_error)
    return is_clear and rate > _RATIO_THAT_MATTERS * other_rate


def arrives_like_clockwork(laps: Lap) -> bool:
    """Whether every start takes about as long to reach B, as no wait for a rare event does."""
    trajectory = np.nonzero(laps.arrived)[0]
    clock = np.cumsum(laps.steps, axis=1, dtype=float)[laps.arrived]
    times = np.diff(clock)[np.diff(trajectory) == 0]
    # Only if each trajectory holds many are the times not cut short by its end.
    return bool(len(times) >= 4 * len(laps.steps) and times.std() <= _CLOCKWORK * times.mean())


def drift(laps: Lap, burn_in: int) -> tuple[str, ...]:
    """Warnings if the first cycles differ from the last, or the trajectories from each other."""
    half = min(laps.steps.shape[1] // 2, _LONGEST_WINDOW)
    if not half:
        return ()
    features = {"duration": laps.steps, "highest coordinate": laps.height}
    ends = {name: _ranked_ends(values, half) for name, values in features.items()}
    widths = {1, max(half // 32, 1), max(half // 4, 1), half}
    found: tuple[str, ...] = ()
    if drifting := [n for n in ends if any(_differ(*ends[n], width) for width in widths)]:
        found += (
            f"The cycles are not stationary: the first after burn_in = {burn_in:,} exits differ "
            f"from the last in {' and '.join(drifting)}, so the mean time depends on the start and "
            "may be far off. Raise burn_in, or start from a state that a long simulation reached. "
            "A chain that drifts for ever has no transition time.",
        )
    if half >= max(burn_in, _SHORTEST_MEMORY) and any(_persists(*pair) for pair in ends.values()):
        found += (
            f"The trajectories do not forget their start: each keeps cycles of its own kind over "
            f"{2 * half:,} exits, and one mean time may not describe them all. If part of the "
            "state never changes, fix it and estimate each case; otherwise raise burn_in and "
            "n_exits.",
        )
    return found


def _arrival_rate(laps: Lap) -> tuple[float, float]:
    arrivals, steps = laps.arrived.sum(axis=1), laps.steps.sum(axis=1, dtype=float)
    total = max(float(steps.sum()), 1.0)
    rate = arrivals.sum() / total
    return float(rate), float(np.linalg.norm(arrivals - rate * steps) / total)


def _ranked_ends(values: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The first cycles, and the last ones backward, as ranks in [0, 1], which have no outliers."""
    ends = np.stack([values[:, :size], values[:, ::-1][:, :size]])
    _, place, counts = np.unique(ends, return_inverse=True, return_counts=True)
    first, last = ((np.cumsum(counts) - counts / 2) / ends.size)[place].reshape(ends.shape)
    return first, last


def _differ(first: np.ndarray, last: np.ndarray, width: int) -> bool:
    shifts = (first[:, :width] - last[:, :width]).mean(axis=1)
    error = shifts.std(ddof=1) / math.sqrt(len(shifts))
    return bool(abs(shifts.mean()) > max(_SIGMAS * error, _SHIFT_THAT_MATTERS))


def _persists(first: np.ndarray, last: np.ndarray) -> bool:
    covariance = np.cov(first.mean(axis=1), last.mean(axis=1))
    least = max(_LASTING_CORRELATION * np.trace(covariance) / 2, _SHIFT_THAT_MATTERS**2)
    return bool(covariance[0, 1] > least)
