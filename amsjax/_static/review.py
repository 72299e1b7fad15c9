"""The checks that follow the runs of a static method: missed regions, and the reach of floats."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from amsjax._checks import is_traced
from amsjax._estimates import summary
from amsjax._estimates.estimate import Estimate
from amsjax._estimates.runs import Runs
from amsjax._particles.estimate import SAMPLE_COLUMN, sample_column
from amsjax._particles.scheme import StaticScheme
from amsjax._problems.exceedance import Exceedance
from amsjax._static import resolution
from amsjax._static.direct import DirectSamples
from amsjax._static.gaussian import GaussianKernel
from amsjax._static.missed import Claim, weigh
from amsjax._static.regions import REACH_IF_NOT_FOUND, Search, Weighted, reach_of
from amsjax._static.sampled import SampledKernel
from amsjax._static.scoring import Event, Scorer, in_other_precision
from amsjax._static.weighted import WeightedSamples

_SHARE = 0.02  # of the runs' evaluations, for the search; weighing what it finds may take as much
_FREE_OPERATIONS, _MOST_FREE = 2**24, 2**15  # a few milliseconds, however short the runs
_MOST_NUMBERS = 2**24  # in the points of one check
_MOST_SAMPLES, _FROM_EACH_RUN, _MOST_RAYS = 1024, 16, 256
_AMPLE_FIRST_HITS = 200  # the runs' first draws ignore the score, and so many meet any large region
_FEWEST_RUNS = 8  # for their spread to be an error bar
_MOST_VARIANCE_RATIO = 10  # of a healthy run to the ideal
_LARGEST_ERROR = 10.0  # so that its exponential is finite
_TOLERANCES = 0.01, 0.1  # the floats may shift the estimate by its error, within these bounds


def can_review(estimate: Estimate) -> bool:
    return not is_traced(estimate.runs) and not np.any(estimate.runs.status)


def reviewed(problem: Exceedance, scheme: StaticScheme, estimate: Estimate) -> Estimate:
    """The estimate of a probability, with the warnings of these checks."""
    if not can_review(estimate):
        return estimate
    event = Event(float(problem.threshold), bool(problem.inclusive))
    review = Review(estimate, problem, scheme)
    if isinstance(scheme, DirectSamples):  # which follows no slope, and so misses no region
        return review.concluded(*review.unresolved(event))
    return review.concluded(*review.missed(event, review.relative_error), *review.unresolved(event))


class Review:
    """The checks of one estimate. Like its runs, they depend on the key alone."""

    def __init__(
        self, estimate: Estimate, problem: Exceedance, scheme: StaticScheme | WeightedSamples
    ) -> None:
        assert isinstance(scheme.kernel, GaussianKernel | SampledKernel)
        self.estimate, self.problem, self.scheme = estimate, problem, scheme
        self.kernel: GaussianKernel | SampledKernel = scheme.kernel
        self.scorer = Scorer.of(self.kernel)
        self.rng = np.random.default_rng(np.asarray(scheme.root))
        self.log_probability = float(estimate.log_probability)
        self.reach = min(reach_of(self.log_probability), 37.0)
        if self.log_probability == -math.inf:
            self.reach = REACH_IF_NOT_FOUND
        budget = _SHARE * np.sum(estimate.runs.steps, dtype=float)
        if not self.scorer.calls_host:
            budget = max(budget, min(_FREE_OPERATIONS / self.scorer.operations, _MOST_FREE))
        numbers = sum(leaf.size for leaf in jax.tree.leaves(self.kernel.state))
        self.budget = int(min(budget, _MOST_NUMBERS / max(numbers, 1)))
        self._drawn: Weighted | None = None

    @property
    def relative_error(self) -> float:
        """That of the estimate, or a generous one if the runs are too few to tell."""
        if self.log_probability == -math.inf:
            return 0.0
        error = float(np.nan_to_num(self.estimate._relative_error))
        n_runs, n_particles = self.estimate.n_runs, self.estimate.settings.get("n_particles")
        ideal = abs(self.log_probability) / (n_particles or math.inf) / n_runs
        least = ideal * (1 if n_runs >= _FEWEST_RUNS else _MOST_VARIANCE_RATIO)
        return min(max(error, math.sqrt(least)), _LARGEST_ERROR)

    def centres(self, event: Event) -> np.ndarray:
        """The most likely point of each region found, in standard normals, nearest first."""
        return self._search(event).centres(self.budget)

    def missed(self, event: Event, relative_error: float) -> tuple[str, ...]:
        """A warning if a region that the runs missed makes the event likelier than they say."""
        first_draws = self.estimate.n_runs * self.estimate.settings["n_particles"]
        is_common = first_draws * math.exp(self.log_probability) >= _AMPLE_FIRST_HITS
        if is_common or not isinstance(self.kernel, GaussianKernel):
            return ()
        if not len(centres := self.centres(event)):
            return ()
        logs = np.asarray(self.estimate.runs.log_probability)[self._kept_runs]
        weights = summary.scaled(logs)[0] if len(logs) else logs
        claim = Claim(self.log_probability, relative_error, self._normals, weights / weights.sum())
        self._drawn, missed = weigh(self._search(event), centres, claim, self.budget)
        if missed is None:
            return ()
        return (
            "The runs missed all or part of a region of the event, around the inputs "
            f"{self._in_words(missed.centre)}. Sampling there puts the probability of a score past "
            f"{event.threshold:.6g} at about {summary.scientific(missed.log_probability, 2)} or "
            "more, so the result is too low. The score leads away from that region: make it rise "
            "in that direction, scale the failure modes alike, or estimate each mode by itself.",
        )

    @np.errstate(invalid="ignore", over="ignore")
    def unresolved(self, event: Event) -> tuple[str, ...]:
        """A warning if floats cannot resolve the edge of the event."""
        if isinstance(self.kernel, GaussianKernel):
            return self._unresolved_in_normals(event)
        samples = self._samples(event)
        if not samples:
            return resolution.jump_to_infinity(self.scorer) if event.threshold == math.inf else ()
        if self.scorer.x64 or self._other is None:
            found = resolution.by_values(self.scorer, event, samples, lambda: None)
        else:
            found = resolution.by_samples(self.scorer, self._other, event, samples)
        return found + resolution.by_inputs(self.scorer, event, samples)

    def concluded(self, *warnings: str) -> Any:
        """The estimate with these warnings. What outside code did for them counts as its cost."""
        estimate = self.estimate._doubted(*warnings)
        if not self.scorer.calls_host:
            return estimate
        columns = {name: estimate.runs[name] for name in estimate.runs.keys()}
        columns["steps"] = np.array(columns["steps"])
        columns["steps"][-1] += self.scorer.evaluations
        return dataclasses.replace(estimate, runs=Runs(columns))

    def _unresolved_in_normals(self, event: Event) -> tuple[str, ...]:
        normals = self._normals.reshape(-1, self.kernel.state.size)
        if not len(normals):
            normals = self._drawn_normals(event)
        if not len(normals):
            return ()
        n_rays = min(max(self.budget // resolution.POINTS_ON_A_RAY, 16), _MOST_RAYS)
        tolerance = float(np.clip(self.relative_error, *_TOLERANCES))
        rays = np.resize(self.rng.permutation(normals), (n_rays, normals.shape[1]))

        def compared() -> tuple[str, ...]:
            assert self._other is not None
            return resolution.by_rays(self.scorer, self._other, event, rays, tolerance, self.rng)

        if not self.scorer.x64 and self._other is not None:
            return compared()
        samples = [normals[: self.budget // 4]]
        return resolution.by_values(
            self.scorer, event, samples, lambda: None if self._other is None else bool(compared())
        )

    @functools.cached_property
    def _other(self) -> Scorer | None:
        return in_other_precision(self.problem, self.kernel)

    def _search(self, event: Event) -> Search:
        return Search(self.scorer, event, self.kernel.state.size, self.reach, self.rng)

    def _drawn_normals(self, event: Event) -> np.ndarray:
        """Samples of the event, for runs that kept none."""
        if self._drawn is None or not len(self._drawn.points):
            search = self._search(event)
            if not len(centres := search.centres(self.budget)) and self._other is not None:
                # A score that saturates below the threshold has an event only in float64.
                search = dataclasses.replace(search, scorer=self._other)
                centres = search.centres(self.budget)
            if not len(centres):
                return centres
            self._drawn = search.sample_around(centres, min(self.budget, _MOST_SAMPLES))
        # The likeliest, by Gumbel's trick: a draw by weight that repeats no point.
        order = np.argsort(-self._drawn.log_weights - self.rng.gumbel(size=len(self._drawn.points)))
        return self._drawn.points[order[: max(len(order) // 4, 16)]]

    @functools.cached_property
    def _kept_runs(self) -> np.ndarray:
        """The first runs that reached the event, as many as give enough samples."""
        if not (n_kept := self.scheme.shape.n_kept):
            return np.zeros(0, int)
        reached = np.flatnonzero(np.isfinite(self.estimate.runs.log_probability))
        return reached[: max(_MOST_SAMPLES // min(n_kept, _FROM_EACH_RUN), 1)]

    def _kept(self, column: str) -> np.ndarray:
        return np.asarray(self.estimate.runs[column])[self._kept_runs, :_FROM_EACH_RUN]

    @functools.cached_property
    def _normals(self) -> np.ndarray:
        """The failure samples as [run, sample, normal]."""
        dim = self.kernel.state.size
        if not len(self._kept_runs):
            return np.zeros((0, 0, dim))
        assert isinstance(self.kernel, GaussianKernel)
        columns = {name: f"{SAMPLE_COLUMN}/{name}" for name in self.kernel.names or ()}
        kept = jax.tree.map(lambda c: np.concatenate(self._kept(c)), columns or SAMPLE_COLUMN)
        normals = self.kernel.normals_of(kept, self.reach + 1, self.rng)
        return normals.reshape(len(self._kept_runs), -1, dim)

    def _samples(self, event: Event) -> list[np.ndarray]:
        """The leaves of a `Sampler`'s samples in the event, or nothing."""
        if isinstance(self.scheme, DirectSamples):
            drawn = self.scheme.drawn_again(self.estimate.runs.hits, self.budget)
            inside = event.holds(self.scorer(*drawn)) if drawn else None
            return [leaf[inside][: self.budget // 4] for leaf in drawn]
        if not len(self._kept_runs):
            return []
        paths = jax.tree.leaves_with_path(self.kernel.variables(self.kernel.state))
        kept = [self._kept(sample_column(path)) for path, _ in paths]
        return [np.concatenate(leaf)[: self.budget // 4] for leaf in kept]

    def _in_words(self, normals: np.ndarray) -> str:
        """A point in the user's variables. Of many, those far from their medians are named."""
        point = self.scorer.variables(normals[None].round(6) + 0.0)[0]
        names = self.estimate.settings.get("names")
        if len(point) <= 12 and not names:
            return "[" + ", ".join(f"{value:.4g}" for value in point) + "]"
        named = np.sort(np.argsort(-np.abs(normals))[:6])
        entries = ", ".join(f"x[{names[i] if names else int(i)!r}] = {point[i]:.4g}" for i in named)
        if len(named) == len(point):
            return entries
        rest = np.abs(np.delete(normals, named)).max()
        return f"{entries} (the others within {rest:.1f} standard deviations of their medians)"
