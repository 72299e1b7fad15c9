"""The mean over runs, its error and its interval, on the log scale so that nothing underflows."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy

from amsjax._checks import is_traced
from amsjax._estimates.runs import Runs


def as_numbers(values: Any) -> tuple[Any, Any]:
    """The module to compute with, and `values` in double precision unless they are traced."""
    return (jnp, values) if is_traced(values) else (np, np.asarray(values, np.float64))


def plain(value: Any) -> Any:
    """A Python float, if `value` is one number on the host."""
    return value if is_traced(value) or np.ndim(value) else float(value)


def exp(log_value: Any) -> Any:
    xp, log_value = as_numbers(log_value)
    return plain(xp.exp(log_value))


def scaled(log_values: Any) -> tuple[Any, Any]:
    """The values over their maximum along the last axis, and the log of that maximum."""
    xp, log_values = as_numbers(log_values)
    log_scale = log_values.max(axis=-1)
    log_scale = xp.where(xp.isneginf(log_scale), 0.0, log_scale)
    return xp.exp(log_values - log_scale[..., None]), log_scale


@np.errstate(divide="ignore", invalid="ignore")
def log_mean_and_error(log_values: Any) -> tuple[Any, Any]:
    """The logs of the mean and of its standard error, which is NaN for a single value."""
    values, log_scale = scaled(log_values)
    xp, n = as_numbers(values)[0], values.shape[-1]
    mean = values.mean(axis=-1)
    variance = ((values - mean[..., None]) ** 2).sum(axis=-1) / (n * (n - 1.0))
    return log_scale + xp.log(mean), log_scale + xp.log(variance) / 2


@np.errstate(divide="ignore", invalid="ignore")
def log_estimate(runs: Runs) -> tuple[Any, Any]:
    """The logs of the probability and of its standard error."""
    if "samples" not in runs:
        return log_mean_and_error(runs.log_probability)
    # Direct simulation: the runs are batches of samples, and the count of hits is binomial.
    xp, hits = as_numbers(runs.hits)
    samples = as_numbers(runs.samples)[1].sum(axis=-1, dtype=float)
    p = xp.where(runs.status.any(axis=-1), math.nan, hits.sum(axis=-1, dtype=float) / samples)
    return xp.log(p), xp.log(p * (1 - p) / samples) / 2


@np.errstate(divide="ignore", invalid="ignore")
def log_interval(runs: Runs, confidence: float) -> tuple[Any, Any]:
    """The logs of the two ends of a confidence interval for the probability."""
    if "samples" not in runs:
        return log_interval_of_mean(runs.log_probability, confidence)
    hits, samples = (np.asarray(c, np.int64).sum(axis=-1) for c in (runs.hits, runs.samples))
    failed = np.asarray(runs.status).any(axis=-1)
    low, high = np.where(failed, math.nan, _clopper_pearson(hits, samples, confidence))
    return np.log(low), np.log(high)


@np.errstate(divide="ignore", invalid="ignore")
def log_interval_of_mean(log_values: Any, confidence: float) -> tuple[Any, Any]:
    """Student's interval for the mean of values in [0, 1], corrected for skew (Hall 1992)."""
    values, log_scale = scaled(log_values)
    xp, n = as_numbers(values)[0], values.shape[-1]
    mean = values.mean(axis=-1)
    if n == 1:
        return xp.log(0 * mean), 0 * mean
    centred = values - mean[..., None]
    spread = xp.sqrt((centred**2).sum(axis=-1) / (n - 1))
    skew = xp.where(spread > 0, (centred**3).mean(axis=-1) / spread**3, 0.0)
    quantile, error = scipy.special.stdtrit(n - 1, (1 + confidence) / 2), spread / math.sqrt(n)

    def end(quantile: float) -> Any:
        shifted = quantile - skew / (6 * math.sqrt(n))
        root = xp.cbrt(1 + skew * shifted / math.sqrt(n))
        return mean - error * 3 * shifted / (root**2 + root + 1)

    low = log_scale + xp.log(xp.maximum(end(quantile), 0))
    high = xp.minimum(log_scale + xp.log(end(-quantile)), 0)
    # If every run gave zero, all that is known is how seldom a run gives anything else.
    return low, xp.where(mean == 0, math.log(_clopper_pearson(0, n, confidence)[1]), high)


def _clopper_pearson(hits: Any, samples: Any, confidence: float) -> tuple[Any, Any]:
    tail = (1 - confidence) / 2
    low = np.where(hits == 0, 0.0, scipy.special.betaincinv(hits, samples - hits + 1, tail))
    high = np.where(
        hits == samples, 1.0, scipy.special.betaincinv(hits + 1, samples - hits, 1 - tail)
    )
    return low, high


def scientific(log_value: float, digits: int = 4) -> str:
    """exp(log_value) to `digits` significant digits, however far beyond the range of a float."""
    if not math.isfinite(log_value) or abs(log_value) < 700:
        return f"{math.exp(log_value):.{digits}g}"
    exponent, rest = divmod(log_value / math.log(10), 1)
    mantissa, carry = f"{10**rest:.{digits - 1}e}".split("e")
    return f"{mantissa}e{int(exponent) + int(carry):+d}"
