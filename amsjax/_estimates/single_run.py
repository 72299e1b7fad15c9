"""The error bar of a single run, from its genealogy (Chan and Lai 2013; Lee and Whiteley 2018).

Pairs of final paths that descend from different first paths give an unbiased estimate of p², once
they are divided by the chance that resampling alone would have kept them apart. The rest of p̂²
estimates the variance.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import scipy

from amsjax._checks import fraction, is_traced
from amsjax._estimates import summary
from amsjax._estimates.estimate import Estimate

_FEWEST_ANCESTORS = 10  # below this, a 95% interval is measurably too narrow


@np.errstate(divide="ignore")
def variance_from_genealogy(ancestors: Any, log_chance_apart: Any) -> Any:
    """Var(p̂) / p̂², given the effective number of first paths from which those in B descend."""
    xp, ancestors = summary.as_numbers(ancestors)
    return -xp.expm1(xp.log1p(-1 / xp.maximum(ancestors, 1)) - log_chance_apart)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GenealogicalEstimate(Estimate, methods=()):
    """An estimate with the column `ancestors`. A single run is taken to be log-normal."""

    @np.errstate(divide="ignore", invalid="ignore")
    def log_interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """The natural logs of the ends of `interval`."""
        if not self._stands_alone:
            return super().log_interval(confidence)
        xp, variance = summary.as_numbers(self._own_variance)
        log_p = self._log_estimate[0]
        log_variance = -xp.log1p(-variance)
        reach = scipy.special.ndtri((1 + fraction("confidence", confidence)) / 2) * xp.sqrt(
            log_variance
        )
        centre, known = log_p + log_variance / 2, (variance >= 0) & (variance < 1)
        low = xp.where(known, xp.minimum(centre - reach, log_p), -math.inf)
        high = xp.where(known, xp.minimum(centre + reach, 0), 0.0)
        failed = xp.isnan(log_p)
        return tuple(summary.plain(xp.where(failed, math.nan, end)) for end in (low, high))

    def __repr__(self) -> str:
        if is_traced(self.runs) or self._is_batch or not self._stands_alone:
            return super().__repr__()
        # Not a warning, as such a run's genealogy looks just like a sound one's.
        return super().__repr__() + (
            "\nnote          One run cannot show a route that its coordinate lost. If there may be "
            "several, use many runs or compare coordinates."
        )

    @property
    def _stands_alone(self) -> bool:
        """Whether there is one run, and its genealogy gives an error bar."""
        raise NotImplementedError

    @property
    def _own_variance(self) -> Any:
        """Var(p̂) / p̂² of that run."""
        raise NotImplementedError

    @functools.cached_property
    @np.errstate(divide="ignore", invalid="ignore")
    def _log_estimate(self) -> tuple[Any, Any]:
        log_p, log_error = summary.log_estimate(self.runs)
        if self._stands_alone:
            xp, variance = summary.as_numbers(self._own_variance)
            log_error = log_p + xp.log(variance) / 2
        return log_p, log_error

    def _find_warnings(self) -> tuple[str, ...]:
        found = super()._find_warnings()
        if not self._stands_alone or not self.log_probability > -math.inf:
            return found
        if (ancestors := float(self.runs.ancestors[0])) < _FEWEST_ANCESTORS:
            found += (
                f"The paths in B descend in effect from {ancestors:.3g} of the first paths, too "
                "few to trust the error bar of a single run. Use more replicas or more runs.",
            )
        return found
