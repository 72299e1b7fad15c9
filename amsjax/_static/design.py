"""The design point of an event: its most likely point, in the space of standard normals."""

import dataclasses
from typing import Any

import jax
import numpy as np
import scipy

from amsjax._checks import require_host
from amsjax._driver.job import Job
from amsjax._particles.estimate import SampledEstimate
from amsjax._problems.exceedance import Exceedance
from amsjax._static.gaussian import GaussianKernel
from amsjax._static.problem import goal_of, kernel_of
from amsjax._static.regions import Search, apart, behind, nearest_first
from amsjax._static.scoring import Event, Scorer

_STARTS, _STEPS = 4, 40
_DIFFERENCES = 0.25, 0.02  # wide to see across steps, and then fine
_TURNS = np.array([1, 0.5, 0.2, 0.05, 0.01])  # from a point's direction to that of the slope
_BISECTIONS = 18
_SETTLED = 2e-6  # of the radius
_CUT_DIFFERENCE, _CUT_GAP = 0.005, 1e-5
_FRESH_CUTS = 12
_REACH = 37.0
_MOST_PRINTED = 20


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DesignPoint:
    """The most likely inputs in an event. Print it for a table.

    Attributes:
        inputs: The point as the score receives it: an array, or a dict.
        normals: The point as independent standard normals.
        reliability_index: Its distance β from the origin (Hasofer and Lind).
        importance_factors: For each input, like `inputs`, its part in the failure; they add up to
            1. They are the squares of the direction cosines, or for `Correlated` inputs of the
            vector γ (Der Kiureghian), which does not depend on the inputs' order.
        share: The part of the failure samples that lies behind this point. Well below 1, the
            event has other regions or is strongly curved, and one point does not describe it.
    """

    inputs: Any
    normals: np.ndarray
    reliability_index: float
    importance_factors: Any
    share: float

    def ranked(self) -> list[tuple[str, float, float]]:
        """Each input's name, value and importance factor, the most important first."""
        if isinstance(self.inputs, dict):
            rows = [(name, x, self.importance_factors[name]) for name, x in self.inputs.items()]
        else:
            rows = [(f"x[{i}]", x, self.importance_factors[i]) for i, x in enumerate(self.inputs)]
        return sorted(((name, float(x), float(f)) for name, x, f in rows), key=lambda row: -row[2])

    def __repr__(self) -> str:
        rows = self.ranked()
        width = max(len(name) for name in ["input", *(row[0] for row in rows)])
        lines = [
            f"reliability index {self.reliability_index:.4g}, with {self.share:.0%} of the "
            "failures behind this point",
            f"{'input':{width}}  {'value':>11}  importance",
            *(f"{name:{width}}  {x:11.5g}  {f:10.1%}" for name, x, f in rows[:_MOST_PRINTED]),
        ]
        more = [f"and {len(rows) - _MOST_PRINTED} more"] * (len(rows) > _MOST_PRINTED)
        return "\n".join(lines + more)


def design_point(estimate: SampledEstimate, problem: Exceedance) -> DesignPoint:
    require_host("design_point", (estimate.runs, problem))
    kernel = _kernel_of(estimate, problem)
    rng, dim = np.random.default_rng(0), kernel.normals.size
    samples = kernel.normals_of(estimate.failure_samples, _REACH, rng)
    scorer, event = Scorer.of(kernel), Event(float(problem.threshold), bool(problem.inclusive))
    search = Search(scorer, event, dim, _REACH, rng)
    if search.inside(np.zeros((1, dim)))[0]:
        raise ValueError("The inputs' medians lie in the event, so it has no design point.")
    starts = apart(nearest_first(samples), _STARTS)
    starts = starts[search.inside(starts)]
    if not len(starts):
        raise ValueError("No run reached the event, so there is no design point to look for.")
    slid = zip(search.slid(starts, 2**62), starts, strict=True)
    found = [_cornered(search, _polished(search, point), start) for point, start in slid]
    point = nearest_first(np.array(found))[0]

    mixing = None if kernel.tables is None else kernel.tables.mixing
    squares = (point if mixing is None else np.linalg.solve(mixing.T, point)) ** 2
    inputs, factors = scorer.variables(point[None])[0], squares / squares.sum()
    if kernel.names:
        inputs, factors = (
            dict(zip(kernel.names, a.tolist(), strict=True)) for a in (inputs, factors)
        )
    share = float(behind(samples, point[None]).mean())
    return DesignPoint(inputs, point, float(np.linalg.norm(point)), factors, share)


def _kernel_of(estimate: SampledEstimate, problem: Exceedance) -> GaussianKernel:
    kernel = kernel_of(problem)
    if not isinstance(kernel, GaussianKernel):
        raise TypeError("A design point lies among standard normals, and a Sampler has none.")
    goal = goal_of(problem, kernel)
    origin = Job.of(jax.random.key(0), (kernel, goal.threshold, goal.inclusive), "", {})._origin
    if estimate._origin.keys and not estimate._origin.same_problem(origin):
        raise ValueError("design_point needs the problem that was estimated, and this is another.")
    return kernel


def _polished(search: Search, point: np.ndarray) -> np.ndarray:
    """Turn toward the slope and return to the event's edge, for as long as that comes nearer.

    This is the iteration of Hasofer, Lind, Rackwitz and Fiessler, kept inside the event.
    """
    point = _on_the_edge(search, point[None])[0]
    for difference in _DIFFERENCES:
        for _ in range(_STEPS):
            radius, slope = np.linalg.norm(point), search.uphill(point[None], difference)[0]
            turned = point + _TURNS[:, None] * (radius * slope - point)
            turned *= radius / np.maximum(np.linalg.norm(turned, axis=1, keepdims=True), 1e-300)
            if not len(turned := turned[search.inside(turned)]):
                break
            point = nearest_first(_on_the_edge(search, turned))[0]
            if np.linalg.norm(point) > (1 - _SETTLED) * radius:
                break
    return point


def _cornered(search: Search, point: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Old planes cut off part of an event that is not convex, so begin again while that helps."""
    for _ in range(_FRESH_CUTS):
        before, point = point, _cut(search, point, inner)
        if np.linalg.norm(point) > (1 - _CUT_GAP) * np.linalg.norm(before):
            break
    return point


def _cut(search: Search, best: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Where modes or steps meet, no one slope leads on, but the planes of several do.

    Each round adds the event's tangent plane on the way from `inner` to the nearest point that the
    planes so far allow (Veinott's supporting hyperplanes).
    """
    edge, planes = best, np.zeros((0, len(best) + 1))
    for _ in range(_STEPS):
        slope = search.uphill(edge[None], _CUT_DIFFERENCE)[0]
        planes = np.vstack([planes, np.append(slope, slope @ edge)])
        # Lawson and Hanson's least distance, by non-negative least squares.
        wanted = np.append(np.zeros_like(best), 1.0)
        residual = planes.T @ scipy.optimize.nnls(planes.T, wanted)[0] - wanted
        if residual[-1] > -1e-9 or not slope.any():
            break
        allowed = -residual[:-1] / residual[-1]
        if np.linalg.norm(allowed) > (1 - _CUT_GAP) * np.linalg.norm(best):
            break
        edge = _on_the_edge(search, inner[None], allowed)[0]
        best = nearest_first(np.array([best, edge]))[0]
    return best


def _on_the_edge(search: Search, points: np.ndarray, toward: Any = 0.0) -> np.ndarray:
    """For points of the event, where the line to another point leaves it."""
    part, width = np.ones((len(points), 1)), 0.5
    for _ in range(_BISECTIONS):
        part -= width * search.inside(toward + (part - width) * (points - toward))[:, None]
        width /= 2
    return toward + part * (points - toward)
