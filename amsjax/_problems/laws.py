"""One face for scipy's frozen distributions, its newer distribution objects, and constants."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from amsjax import _checks

_MOST_ATOMS = 2**18  # on each side of the median

Function = Callable[..., Any]


class Law(NamedTuple):
    """The law of one input, in the words of scipy's frozen distributions."""

    ppf: Function
    isf: Function
    cdf: Function
    sf: Function
    log_density: Function
    support: Function
    var: Function
    is_discrete: bool
    listed: np.ndarray | None = None  # the values of a discrete law, unless they are a lattice

    def atoms(self) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
        """A discrete law's values, their probabilities, and those left out below and above."""
        values, below, above = self.listed, 0.0, 0.0
        if values is None:
            median, (lowest, highest) = float(self.ppf(0.5)), self.support()
            down, is_cut_below = self._extent(median, -1, lowest)
            up, is_cut_above = self._extent(median, 1, highest)
            values = median + np.arange(-down, up + 1)
            below = float(self.cdf(values[0] - 1)) if is_cut_below else 0.0
            above = float(self.sf(values[-1])) if is_cut_above else 0.0
        masses = np.exp(self.log_density(values))
        return values[masses > 0], masses[masses > 0], (below, above)

    def _extent(self, median: float, direction: int, end: float) -> tuple[int, bool]:
        """How many values to take on one side, and whether any that matter lie beyond."""
        size = 64
        while size < abs(end - median):
            if self.log_density(median + direction * np.arange(size // 2, size)).max() < -710:
                return size, False
            if size == _MOST_ATOMS:
                return size, True
            size *= 2
        return round(abs(end - median)), False


def law_of(name: str, given: Any) -> Law:
    """Check what a user gave for one input."""
    if isinstance(given, numbers.Real | np.ndarray | jax.Array):
        _checks.require_host(name, given)
        return _constant(_checks.finite_number(name, given))
    law = _of_object(given) if _is_new_object(given) else _of_frozen(name, given)
    with np.errstate(all="ignore"):
        median = law.ppf(0.5)
    if np.ndim(median):
        raise ValueError(f"{name} has arrays as parameters. List one distribution for each input.")
    if not np.isfinite(median):
        raise ValueError(f"{name} has invalid parameters: its median is {median}.")
    return law


def _is_new_object(given: Any) -> bool:
    return hasattr(given, "iccdf") and not isinstance(given, type)


def _of_object(law: Any) -> Law:
    # scipy does not export the base classes.
    is_discrete = any(base.__name__ == "DiscreteDistribution" for base in type(law).__mro__)
    log_density = law.logpmf if is_discrete else law.logpdf
    return Law(
        law.icdf, law.iccdf, law.cdf, law.ccdf, log_density, law.support, law.variance, is_discrete
    )


def _of_frozen(name: str, law: Any) -> Law:
    from scipy import stats  # slow to import, and already loaded by whoever has a distribution

    family = getattr(law, "dist", law)
    is_discrete = isinstance(family, stats.rv_discrete)
    if not (is_discrete or isinstance(family, stats.rv_continuous)) or (
        family is law and family.numargs
    ):
        raise TypeError(
            f"{name} must be a number or a scipy distribution with its parameters, such as "
            f"stats.gamma(2.0) or stats.Normal(mu=1, sigma=2), not {type(law).__name__}."
        )
    log_density, listed = law.logpmf if is_discrete else law.logpdf, None
    if hasattr(family, "xk"):
        listed = np.asarray(family.xk, float) + (law.support()[0] - family.xk[0])
        log_density = _log_masses(listed, family.pk)
    return Law(
        law.ppf, law.isf, law.cdf, law.sf, log_density, law.support, law.var, is_discrete, listed
    )


def _log_masses(values: np.ndarray, masses: np.ndarray) -> Function:
    """scipy's own loses a value that rounds differently once it is shifted."""

    @np.errstate(divide="ignore")
    def log_density(x: Any) -> Any:
        place = np.minimum(np.searchsorted(values, x), len(values) - 1)
        return np.where(values[place] == x, np.log(masses[place]), -math.inf)

    return log_density


def _constant(value: float) -> Law:
    values = np.array([value])
    return Law(
        ppf=lambda p: value,
        isf=lambda p: value,
        cdf=lambda x: 1.0 * (x >= value),
        sf=lambda x: 1.0 * (x < value),
        log_density=_log_masses(values, np.ones(1)),
        support=lambda: (value, value),
        var=lambda: 0.0,
        is_discrete=True,
        listed=values,
    )
