"""How far the spread of the runs can be trusted, in figures and in plain sentences.

The mean of the runs is unbiased, but it may owe much to runs too rare to have been seen. Then the
estimate is usually too low and its error bar too small (Bréhier §5.2). The runs that were seen give
this away by their heavy tail. The thresholds know nothing of the model.
"""

import dataclasses
import math
import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from amsjax._errors import Status
from amsjax._estimates import summary
from amsjax._estimates.expectations import OVERALL
from amsjax._estimates.runs import Runs

_FEWEST_RUNS = 20
_FEWEST_HITS = 10
_FEWEST_EFFECTIVE_RUNS = 50
_AMPLE_EFFECTIVE_RUNS = 1000  # with so many, waste no longer casts doubt on the result
HEAVY_TAIL = 0.5  # a power tail of this shape has no variance
_POOR_VARIANCE_RATIO = 20
_LARGEST_PATH_SHARE = 0.1
_MOST_CRAMPED_RUNS = 0.01


@dataclasses.dataclass(frozen=True, repr=False)
class Diagnostics:
    """Figures on the spread of the runs' estimates. One that cannot be had is NaN.

    Attributes:
        largest_share: The part of the mean that the largest 1% of runs carry (Bréhier, Table 4).
        tail_shape: Hill's estimate of ξ for a tail like x^(−1/ξ), from the largest 2√N runs.
        effective_runs: (Σ p̂)² / Σ p̂²: how many equal runs would carry the mean as evenly.
        extinction_rate: The fraction of runs whose estimate is zero.
        relative_variance: The variance of one run over the square of the mean.
        variance_ratio: That, over the −log(p) / n that a perfect coordinate would give.
    """

    largest_share: float
    tail_shape: float
    effective_runs: float
    extinction_rate: float
    relative_variance: float
    variance_ratio: float

    def __repr__(self) -> str:
        return "\n".join(f"{name:19}{value:.4g}" for name, value in vars(self).items())


def tail_shape(sorted_logs: np.ndarray, size: int) -> float:
    """Hill's estimate from the largest `size` values, or NaN if they are too few."""
    return float(np.mean(sorted_logs[-size:] - sorted_logs[-size - 1])) if size >= 4 else math.nan


@np.errstate(divide="ignore", invalid="ignore")
def diagnose(runs: Runs, settings: Mapping[str, Any]) -> Diagnostics:
    values, log_scale = summary.scaled(runs.log_probability)
    logs, n_runs = np.sort(np.asarray(runs.log_probability, float)), len(runs)
    logs = logs[np.isfinite(logs)]
    tail = min(round(2 * math.sqrt(n_runs)), len(logs) // 5)
    relative_variance = values.var() * n_runs / np.float64(n_runs - 1) / values.mean() ** 2
    size = settings.get("n_replicas", settings.get("n_particles", math.nan))
    return Diagnostics(
        largest_share=float(np.sort(values)[-math.ceil(n_runs / 100) :].sum() / values.sum()),
        tail_shape=tail_shape(logs, tail),
        effective_runs=float(np.nan_to_num(values.sum() ** 2 / (values @ values))),
        extinction_rate=1 - len(logs) / n_runs,
        relative_variance=float(relative_variance),
        variance_ratio=float(relative_variance * size / -(log_scale + np.log(values.mean()))),
    )


def warnings(runs: Runs, settings: Mapping[str, Any], has_error_bar: bool) -> Iterator[str]:
    """All that a reader of the estimate should know. No warning stands in for another."""
    if np.any(runs.status):
        yield from _about_failures(runs)  # there is no estimate to say more of
        return
    log_p = summary.log_estimate(runs)[0]
    if log_p == -math.inf and not np.any(runs.steps):
        yield "The start lies in A, so every path fails at once. Start just outside A."
    elif "samples" in runs:
        yield from _about_the_hits(runs)
    elif log_p == -math.inf:
        yield "No run reached the event, so the estimate is 0. Use more runs, and larger ones."
    else:
        yield from _about_the_error_bar(len(runs), has_error_bar)
        if len(runs) > 1:
            found = diagnose(runs, settings)
            yield from _about_the_spread(found, len(runs), _advice_for(settings))
        if "log_heaviest" in runs:
            yield from _about_the_weights(runs, log_p, _advice_for(settings))
    if -math.inf < log_p < math.log(sys.float_info.min):
        yield "The probability is too small for a float. Read log_probability and log_interval()."
    yield from _about_the_observables(runs)


def _about_failures(runs: Runs) -> Iterator[str]:
    statuses = np.asarray(runs.status)
    for status, failed in zip(*np.unique(statuses[statuses != 0], return_counts=True), strict=True):
        yield (
            f"{failed:,} runs failed with status {Status(int(status)).name}, so there is no "
            "estimate. Make the same call outside jax.jit and jax.vmap to see the cause."
        )


def _about_the_hits(runs: Runs) -> Iterator[str]:
    if (hits := int(np.sum(runs.hits))) < _FEWEST_HITS:
        yield (
            f"Only {hits} samples reached the event, so the estimate says little beyond its "
            "interval. Use more samples, or a splitting method."
        )


def _about_the_error_bar(n_runs: int, has_error_bar: bool) -> Iterator[str]:
    if not has_error_bar:
        yield "One run gives no error bar. Use more runs."
    if 1 < n_runs < _FEWEST_RUNS:
        yield (
            f"{n_runs} runs are too few to judge the error bar by. "
            f"Use at least {_FEWEST_RUNS}, and hundreds if you can."
        )


def _about_the_observables(runs: Runs) -> Iterator[str]:
    for name in runs.keys():
        if name.startswith(OVERALL) and not np.isfinite(runs[name]).all():
            yield (
                f"The observable {name.removeprefix(OVERALL)!r} is not finite on some paths, and "
                "so neither are its means. Make it defined on every path."
            )


def _about_the_weights(runs: Runs, log_p: float, advice: "_Advice") -> Iterator[str]:
    if (share := math.exp(np.max(runs.log_heaviest) - log_p) / len(runs)) > _LARGEST_PATH_SHARE:
        yield (
            f"One path carries {share:.0%} of the estimate, so heavier ones may have been missed. "
            f"Use many more runs,{advice.for_the_tail}."
        )
    if (cramped := np.mean(runs.unsplit > 0)) > _MOST_CRAMPED_RUNS:
        yield (
            f"In {cramped:.0%} of the runs the guide asked for more copies than a run may make. "
            "It probably rises too steeply, or where B is not, and the estimate may be too low. "
            "Use a better guide (amsjax.learn_guide)."
        )


class _Advice(NamedTuple):
    members: str
    for_the_tail: str
    for_the_variance: str


def _advice_for(settings: Mapping[str, Any]) -> _Advice:
    if "n_particles" in settings:
        return _Advice("particles", "", "Use more moves.")
    if "refreshed" in settings:
        return _Advice("paths", " or more features", "Try other features.")
    if "n_paths" in settings:
        return _Advice("paths", " or a better guide (amsjax.learn_guide)", "Try another guide.")
    better = " or a better coordinate (amsjax.learn_coordinate)"
    return _Advice("replicas", better, "Try other coordinates with amsjax.compare.")


def _about_the_spread(found: Diagnostics, n_runs: int, advice: _Advice) -> Iterator[str]:
    members = advice.members
    if found.tail_shape > HEAVY_TAIL:
        yield (
            f"The runs have a heavy tail (shape {found.tail_shape:.2f}; the largest 1% carry "
            f"{found.largest_share:.0%} of the mean), so the estimate may well be too low and its "
            f"interval too narrow. Use more {members}{advice.for_the_tail}."
        )
    if found.effective_runs < min(_FEWEST_EFFECTIVE_RUNS, n_runs / 4):
        yield (
            f"The mean rests on about {found.effective_runs:.0f} of the {n_runs:,} runs, too few "
            f"for a reliable interval. Use many more runs, or more {members} in each."
        )
    if found.effective_runs >= _AMPLE_EFFECTIVE_RUNS:
        return
    if found.extinction_rate > 0.5:
        yield f"{found.extinction_rate:.0%} of the runs died out and gave 0. Use more {members}."
    if found.variance_ratio > _POOR_VARIANCE_RATIO and found.relative_variance > 1:
        yield (
            f"The variance is {found.variance_ratio:,.0f} times the ideal, so the runs may be "
            f"missing a way to the event. {advice.for_the_variance}"
        )
