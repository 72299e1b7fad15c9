"""Exponential tilts of a refreshed start, fitted to the starts that reached B.

Take the features as linear in the normals g that refresh a state x: u = f(x) + J(x) g. A tilt θ
multiplies the start's density by exp(θ·u) / Z. That favours some states, and shifts g by Jᵀθ. Each
route to B has a tilt of its own.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import scipy

from amsjax._problems.refreshing import Aim

# Weaker tilts find the paths that the features do not foretell, and none at all bounds the weights.
STRENGTHS, _SHARES = np.array([0.95, 0.75, 0.5, 0], np.float32), np.array([0.25, 0.42, 0.3, 0.03])
_ITERATIONS = 6
_FEWEST_CLAIMED, _ENOUGH = 8, 50  # samples, for a route to be fitted at all and to be fitted well
_PRIOR = 0.2  # the precision of each slope
_TICKETS = 2**30


class Tilts(NamedTuple):
    slopes: np.ndarray  # θ, as [route, feature]
    shares: np.ndarray  # of the routes


@dataclasses.dataclass(frozen=True)
class Linearised:
    """The standardised features of all states. Those that the normals move come first."""

    centres: np.ndarray  # f, as [state, feature]
    jacobians: np.ndarray  # J, as [state, moving feature, normal]

    @classmethod
    def of(cls, centres: np.ndarray, jacobians: np.ndarray) -> "Linearised":
        noise = np.einsum("sfn,sfn->f", jacobians, jacobians) / len(centres)
        spread = np.sqrt(centres.var(axis=0, dtype=float) + noise).astype(np.float32)
        moving, still = np.flatnonzero(noise > 0), np.flatnonzero((noise == 0) & (spread > 0))
        order = np.concatenate([moving, still])
        centres = (centres - centres.mean(axis=0, dtype=float))[:, order] / spread[order]
        return cls(centres, jacobians[:, moving] / spread[moving, None])

    @property
    def n_moving(self) -> int:
        return self.jacobians.shape[1]

    @functools.cached_property
    def _grams(self) -> np.ndarray:
        return self.jacobians @ self.jacobians.swapaxes(1, 2)

    def features(self, rows: np.ndarray, normals: np.ndarray) -> np.ndarray:
        features = self.centres[rows]
        features[:, : self.n_moving] += np.einsum("sfn,sn->sf", self.jacobians[rows], normals)
        return features

    def shifts(self, tilts: Tilts, rows: np.ndarray | slice) -> np.ndarray:
        """[state, route, normal]"""
        return tilts.slopes[:, : self.n_moving].astype(np.float32) @ self.jacobians[rows]

    def log_merits(self, tilts: Tilts) -> np.ndarray:
        """The log of the mean of exp(θ·u) over the normals, as [state, strength, route]."""
        moving = tilts.slopes[:, : self.n_moving]
        squares = np.einsum("ri,rj->ijr", moving, moving).reshape(-1, len(moving))
        quadratic = self._grams.reshape(len(self._grams), -1) @ squares.astype(np.float32)
        strengths, linear = STRENGTHS[:, None], self.centres @ tilts.slopes.T
        return strengths * (linear[:, None] + strengths * quadratic[:, None] / 2)

    def chances(self, tilts: Tilts, n_groups: int = 1) -> np.ndarray:
        """Of each way to start within its group, as [group, member, strength, route]."""
        log_merits = self.log_merits(tilts)
        by_group = log_merits.reshape(n_groups, -1, *log_merits.shape[1:])
        return scipy.special.softmax(by_group, axis=1) * np.outer(_SHARES, tilts.shares)

    def density(self, tilts: Tilts) -> "Density":
        log_z = scipy.special.logsumexp(self.log_merits(tilts), 0) - np.log(len(self.centres))
        slopes = (STRENGTHS[:, None, None] * tilts.slopes).reshape(log_z.size, -1)
        return Density(slopes, (np.log(np.outer(_SHARES, tilts.shares)) - log_z).ravel())

    def aim(self, tilts: Tilts, n_groups: int) -> Aim:
        chances = self.chances(tilts, n_groups).reshape(n_groups, -1)
        tickets = np.cumsum(np.ceil(_TICKETS * chances), axis=1).astype(np.int32)
        shifts = self.shifts(tilts, slice(None))
        return Aim(tickets, shifts.reshape(n_groups, -1, *shifts.shape[1:]), STRENGTHS)

    def fitted(self, tilts: Tilts, features: np.ndarray, weights: np.ndarray) -> Tilts:
        """Toward the greatest likelihood of weighted features, by expectation and maximisation."""
        slopes, shares = tilts.slopes.copy(), tilts.shares
        for _ in range(_ITERATIONS):
            log_z, means, covariances = zip(*map(self._moments, slopes), strict=True)
            claims = scipy.special.softmax(features @ slopes.T + np.log(shares) - log_z, axis=1)
            for route in np.flatnonzero(claims.sum(axis=0) >= _FEWEST_CLAIMED):
                own, covariance = evened(claims[:, route], weights), covariances[route]
                slope = own @ (features - means[route]) - _PRIOR * slopes[route]
                step = np.linalg.solve(own.sum() * covariance + _PRIOR * np.eye(len(slope)), slope)
                slopes[route] += step / np.sqrt(max(step @ covariance @ step, 1))
            # No route is given up, as the samples may have hardly seen it.
            all_routes = evened(np.ones_like(weights), weights)
            shares = (3 * all_routes @ claims / all_routes.sum() + 1 / len(shares)) / 4
        return Tilts(slopes, shares)

    def _moments(self, slope: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """log Z, and the mean and the covariance of the features under a tilt."""
        n, means = self.n_moving, self.centres.copy()
        pull = (self._grams.reshape(-1, n) @ slope[:n].astype(np.float32)).reshape(-1, n)
        log_merits = means @ slope + pull @ slope[:n] / 2
        chances = scipy.special.softmax(log_merits)
        means[:, :n] += pull
        mean = chances @ means
        covariance = (chances * means.T) @ means - np.outer(mean, mean)
        covariance[:n, :n] += np.tensordot(chances.astype(np.float32), self._grams, 1)
        return scipy.special.logsumexp(log_merits) - np.log(len(means)), mean, covariance


class Density(NamedTuple):
    """Of tilted starts over plain ones."""

    slopes: np.ndarray
    offsets: np.ndarray

    def log_at(self, features: np.ndarray) -> np.ndarray:
        return scipy.special.logsumexp(features @ self.slopes.T + self.offsets, axis=1)


def evened(claims: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Claims × weights, in units of samples. The weights get a power below 1 if a few rule."""
    for power in np.linspace(1, 0, 11):
        products = claims * (weights / weights.max()) ** power
        if (worth := products.sum() ** 2 / (products @ products)) >= min(_ENOUGH, claims.sum() / 2):
            break
    return worth * products / products.sum()
