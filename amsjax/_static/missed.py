"""Whether the runs gave the regions that a search found the probability that they have.

The search's own figure is unbiased and usually leaves something out, so only a figure well above
that of the runs counts. That a point lies in the event proves nothing by itself.
"""

import math
from typing import NamedTuple

import numpy as np

from amsjax._static.regions import Search, Weighted, behind

_SIGMAS = 4.5
_SHORTFALL_THAT_MATTERS = 0.1  # of the estimate
_OVERWHELMING = 300  # by Markov's inequality, such a ratio needs no error bar
_FIRST_DRAWS, _LOOKS = 2048, 4  # each further look draws three times as many
_FEWEST_RUNS = 8  # for their spread to say how far a region's share may stray
_LARGEST_LOG_RATIO = 300


class Claim(NamedTuple):
    """What the runs say of the event."""

    log_probability: float
    relative_error: float
    samples: np.ndarray  # [run, sample, normal], of the runs that reached it; there may be none
    weights: np.ndarray  # those runs' parts of the estimate, which add up to 1


class Missed(NamedTuple):
    centre: np.ndarray
    log_probability: float  # of the whole event, at least


def weigh(
    search: Search, centres: np.ndarray, claim: Claim, budget: int
) -> tuple[Weighted, Missed | None]:
    """Sample around the centres, for as long as it is open whether the claim falls short."""
    limit = search.scorer.evaluations + budget
    drawn = search.sample_around(centres, min(budget, _FIRST_DRAWS))
    for looks_left in reversed(range(_LOOKS)):
        if not len(drawn.points):
            break
        shortfall, error = _shortfalls(drawn, centres, claim)
        matters = shortfall > _SHORTFALL_THAT_MATTERS
        beyond_doubt = shortfall > _OVERWHELMING * math.exp(_SIGMAS * claim.relative_error)
        if (certain := matters & (shortfall > _SIGMAS * error) | beyond_doubt).any():
            log_p = claim.log_probability + math.log1p(shortfall[certain].max())
            if claim.log_probability == -math.inf or shortfall.max() > 1e100:
                log_p = np.logaddexp.reduce(drawn.log_weights) - math.log(drawn.n_drawn)
            return drawn, Missed(centres[shortfall[1:].argmax()], min(log_p, 0.0))
        more = min(2 * drawn.n_drawn, limit - search.scorer.evaluations)
        if not (looks_left and more > 0 and (matters & (shortfall > error)).any()):
            break
        drawn = drawn.joined(search.sample_around(centres, more))
    return drawn, None


def _shortfalls(
    drawn: Weighted, centres: np.ndarray, claim: Claim
) -> tuple[np.ndarray, np.ndarray]:
    """What the claim lacks, as a multiple of it, and the error: in all, then behind each centre."""
    ratios = np.exp(np.minimum(drawn.log_weights - claim.log_probability, _LARGEST_LOG_RATIO))
    terms = ratios[:, None] * _memberships(drawn.points, centres)
    found = terms.sum(axis=0) / drawn.n_drawn
    variance = ((terms**2).sum(axis=0) / drawn.n_drawn - found**2) / drawn.n_drawn
    # An estimate errs by a factor, so its error is larger upward.
    own_error = math.expm1(_SIGMAS * claim.relative_error) / _SIGMAS
    n_runs, n_kept, dim = claim.samples.shape
    if not n_runs * n_kept:
        return found - 1, np.sqrt(variance + own_error**2)

    inside = _memberships(claim.samples.reshape(-1, dim), centres)
    parts = claim.weights[:, None] * inside.reshape(n_runs, n_kept, -1).mean(axis=1)
    # A region that no run met shows no spread, so allow for that of correlated samples.
    share = np.minimum(found, 1)
    spread = np.maximum(n_runs * parts.var(axis=0), 2 * share * (1 - share) / (n_runs * n_kept))
    spread[1:] += 0 if n_runs >= _FEWEST_RUNS else math.inf
    spread[0] = 0
    return found - parts.sum(axis=0), np.sqrt(variance + spread + own_error**2)


def _memberships(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(points), bool), behind(points, centres)])
