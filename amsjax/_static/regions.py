"""A search for the regions of an event that does not follow the score from the origin.

Splitting climbs the score, and misses a region that moderate scores lead away from (Breitung 2019).
This search throws points far out in fixed and random directions, and slides those that land in the
event toward the origin. Everything here is in the space of standard normals.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy

from amsjax._static.scoring import Event, Scorer

REACH_IF_NOT_FOUND = 10.0

_MOST_SCATTERED = 4096
_MOST_ON_RAYS = 2048
_RADII = 8  # on each ray
_ROUNDS, _STARTS, _SLIDES = 3, 8, 6
_DIFFERENCE = 0.25  # wide, so that the edge of a step has a slope too
_TURNS = np.array([0, 0.2, 0.5, 1])  # from a point's own direction to that of the slope
_SHRINKS = 1 - np.geomspace(0.9, 0.004, 16)
_SETTLED = 0.99  # of its radius: a point that gains less slides no further
_NOVEL = 0.01  # the least part of a slope that counts as a new direction
_BEHIND = 0.9  # of a centre's radius: where the half-space that it stands for begins


class Weighted(NamedTuple):
    """Those of `n_drawn` draws that fell in the event, with the logs of their likelihood ratios."""

    points: np.ndarray
    log_weights: np.ndarray
    n_drawn: int

    def joined(self, other: "Weighted") -> "Weighted":
        return Weighted(
            np.concatenate([self.points, other.points]),
            np.concatenate([self.log_weights, other.log_weights]),
            self.n_drawn + other.n_drawn,
        )


@dataclasses.dataclass(frozen=True)
class Search:
    """Looks for an event, out to `reach` in each input."""

    scorer: Scorer
    event: Event
    dim: int
    reach: float
    rng: np.random.Generator

    def centres(self, budget: int, most: int = _ROUNDS * _STARTS) -> np.ndarray:
        """The most likely point of each region found in `budget` evaluations, nearest first."""
        limit = self.scorer.evaluations + budget
        hits = np.concatenate([self._on_rays(budget // 6), self._scattered(budget // 3)])
        hits = nearest_first(hits[self.inside(hits)])
        centres = hits[:0]
        for rounds_left in range(_ROUNDS, 0, -1):
            affordable = (limit - self.scorer.evaluations) // self._slide_cost
            n_starts = min(_STARTS, -(-affordable // rounds_left))
            if n_starts <= 0 or not len(hits):
                break
            centres = np.concatenate([centres, self._slide(apart(hits, n_starts))])
            hits = hits[~behind(hits, centres).any(axis=1)]
        found = apart(nearest_first(np.concatenate([centres, hits])), most)
        # Of many, only hits on the rays are near enough to stand for a region without sliding.
        return found[: max(_ROUNDS * _STARTS, np.sum(_radius(found) < 1.001 * self.reach))]

    def slid(self, points: np.ndarray, budget: int) -> np.ndarray:
        """The centres of the regions of the first points, as many as `budget` is sure to allow."""
        points = points[: max(budget // self._slide_cost, 0)]
        return self._slide(points) if len(points) else points

    @property
    def _slide_cost(self) -> int:
        return _SLIDES * (2 * self.dim + (len(_TURNS) + 1) * len(_SHRINKS))

    def sample_around(self, centres: np.ndarray, size: int) -> Weighted:
        """Importance sampling from unit normals at the centres: unbiased, whatever they are."""
        squares = np.sum(centres**2, axis=1)
        # Half by distance, and half evenly, as the nearest region may be a small one.
        shares = (
            scipy.special.softmax(scipy.special.log_ndtr(-np.sqrt(squares))) + 1 / len(centres)
        ) / 2
        points = np.repeat(centres, self.rng.multinomial(size, shares), axis=0) + self._noise(size)
        points = points[self.inside(points)]
        terms = np.einsum("pd,cd->cp", points, centres) + (np.log(shares) - squares / 2)[:, None]
        return Weighted(points, -np.logaddexp.reduce(terms, axis=0), size)

    def inside(self, points: np.ndarray) -> np.ndarray:
        return self.event.holds(self.scorer(points))

    def _noise(self, size: int) -> np.ndarray:
        return self.rng.standard_normal((size, self.dim), np.float32)

    def _on_rays(self, budget: int) -> np.ndarray:
        """Along the diagonal, then the axes, then pairs of axes, as many as there is room for."""
        dim, room = self.dim, min(budget, _MOST_ON_RAYS) // (2 * _RADII)
        axes = self.rng.permutation(dim)[:room]
        first, second, sign = self.rng.integers(0, [[dim], [dim], [2]], (3, min(room, 2 * dim**2)))
        rays = np.zeros((1 + len(axes) + len(first), dim))
        rays[0], rays[1 + np.arange(len(axes)), axes] = 1, 1
        pairs = 1 + len(axes) + np.arange(len(first))
        rays[pairs, second], rays[pairs, first] = 2 * sign - 1, 1
        rays = _unit(rays[:room])
        radii = np.linspace(self.reach / 3, self.reach, _RADII)
        # Nearest first, so that outside code that fails far out spoils only the last batches.
        return np.multiply.outer(radii, np.concatenate([rays, -rays])).reshape(-1, dim)

    def _scattered(self, budget: int) -> np.ndarray:
        """Widened normals. In any dimension, some pass a plane that is within reach."""
        size = min(budget, _MOST_SCATTERED)
        points = np.linspace(self.reach / 4, self.reach / 1.5, size)[:, None] * self._noise(size)
        return np.clip(points, -self.reach, self.reach)

    def _slide(self, points: np.ndarray) -> np.ndarray:
        """Move points toward the origin, never leaving the event."""
        points, moving = points.copy(), np.arange(len(points))
        slopes = np.zeros((len(points), _SLIDES, self.dim))  # those met so far, made orthonormal
        for slide in range(_SLIDES):
            now = points[moving]
            uphill = self.uphill(now)
            novel = uphill - _projected(uphill, slopes[moving])
            slopes[moving, slide] = _unit(novel) * (_radius(novel) > _NOVEL)[:, None]
            own, turns = _unit(now)[:, None], _TURNS[:, None]
            # In a corner no one slope leads on, but the inputs that none of them involves can go.
            pruned = _projected(now, slopes[moving])[:, None]
            rays = _unit(np.concatenate([pruned, own + turns * (uphill[:, None] - own)], axis=1))
            radii = _radius(now)[:, None] * _SHRINKS
            tried = (radii[:, :, None, None] * rays[:, None]).reshape(len(now), -1, self.dim)
            inside = self.inside(tried.reshape(-1, self.dim)).reshape(len(now), -1)
            nearer = inside.any(axis=1)
            points[moving[nearer]] = tried[nearer, inside.argmax(axis=1)[nearer]]
            moving = moving[_radius(points[moving]) < _SETTLED * _radius(now)]
            if not len(moving):
                break
        return points

    def uphill(self, points: np.ndarray, difference: float = _DIFFERENCE) -> np.ndarray:
        """The direction of the slope, by differences, as the score need have no derivative."""
        nudged = np.tile(points[:, None, None].astype(np.float32), (1, 2, self.dim, 1))
        axis = np.arange(self.dim)
        nudged[:, 0, axis, axis] += difference
        nudged[:, 1, axis, axis] -= difference
        scores = self.scorer(nudged.reshape(-1, self.dim)).reshape(len(points), 2, self.dim)
        with np.errstate(invalid="ignore", over="ignore"):
            rise = np.subtract(scores[:, 0], scores[:, 1], dtype=float)
        return _unit(np.clip(np.nan_to_num(rise), -1e100, 1e100))


def reach_of(log_probability: float) -> float:
    """The distance of a half-space a thousand times less likely than this."""
    return float(-scipy.special.ndtri_exp(log_probability - math.log(1000)))


def behind(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """[point, centre]: whether the point lies in the half-space that the centre stands for."""
    return np.asarray(points @ centres.T >= _BEHIND * _radius(centres) ** 2)


def apart(points: np.ndarray, at_most: int) -> np.ndarray:
    """The first points that lie behind no earlier one."""
    chosen = points[:0]
    while len(points) and len(chosen) < at_most:
        chosen = np.concatenate([chosen, points[:1]])
        points = points[1:][~behind(points[1:], points[:1])[:, 0]]
    return chosen


def _projected(points: np.ndarray, bases: np.ndarray) -> np.ndarray:
    return np.einsum("pb,pbd->pd", np.einsum("pd,pbd->pb", points, bases), bases)


def nearest_first(points: np.ndarray) -> np.ndarray:
    return points[np.argsort(_radius(points))]


def _radius(points: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...d,...d->...", points, points))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(_radius(vectors), 1e-300)[..., None]
