"""Whether floats resolve the edge of an event, or overflow and rounding decide where it lies.

A true step stays where it is in another precision, and an artefact of the floats moves. Where the
score cannot be had in a higher precision, its values at inputs in the event are all the evidence.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from amsjax._static.scoring import Event, Scorer

POINTS_ON_A_RAY = 32

_SIGMAS = 4.5
_WINDOW = 1.5  # the stretch of a ray to each side of a sample, in standard deviations
_FIRST_RAYS = 64  # if the two precisions agree all along these, no more are needed
_FEWEST_SAMPLES = 8
_HEAVY_ATOM = 0.1  # of the event, at one float
_NEAR = 4  # spacings of floats

Leaves = Sequence[np.ndarray]


def _remedy(scorer: Scorer) -> str:
    rewrite = (
        "without the overflow, saturation or large offset (logsf for 1 − cdf, logs for exp, inputs "
        "and score centred near 0)"
    )
    if scorer.x64:
        return f"Write the score {rewrite}."
    return f"Use jax.config.update('jax_enable_x64', True), or write the score {rewrite}."


def by_rays(
    scorer: Scorer,
    other: Scorer,
    event: Event,
    normals: np.ndarray,
    tolerance: float,
    rng: np.random.Generator,
) -> tuple[str, ...]:
    """Compare the event's probability in two precisions, along the rays through samples of it.

    Only the net change counts: a chaotic score differs at each point, and yet has the same law.
    """
    n_rays, dim = normals.shape
    own_radius = np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-6)
    places = (np.arange(POINTS_ON_A_RAY) + rng.random((n_rays, 1))) / POINTS_ON_A_RAY
    radii = np.abs(own_radius + _WINDOW * (2 * places - 1))

    def verdicts(rays: slice) -> tuple[np.ndarray, np.ndarray]:
        points = ((radii / own_radius)[rays, :, None] * normals[rays, None]).reshape(-1, dim)
        ours = event.holds(scorer(points))
        return ours, _verdicts(event, other(points), ours)

    if np.array_equal(*verdicts(slice(_FIRST_RAYS))):
        return ()
    ours, theirs = verdicts(slice(None))

    log_density = (dim - 1) * np.log(radii) - radii**2 / 2
    density = np.exp(log_density - log_density.max(axis=1, keepdims=True))
    before, after = ((density * held.reshape(radii.shape)).sum(axis=1) for held in (ours, theirs))
    met = before + after > 0
    if np.count_nonzero(met) < _FEWEST_SAMPLES:
        return ()
    changes = (after - before)[met] / (after + before)[met]
    change, error = changes.mean(), changes.std(ddof=1) / math.sqrt(len(changes))
    if abs(change) <= max(_SIGMAS * error, tolerance / 2):
        return ()
    size = f"about {(1 + change) / (1 - change):.3g} times as" if abs(change) < 0.5 else ""
    size = size or ("far more" if change > 0 else "far less")
    return (
        f"The precision of {scorer.dtype} decides where the event begins: with the score in "
        f"{other.dtype} it is {size} likely, so the result cannot be trusted. {_remedy(scorer)}",
    )


def by_samples(scorer: Scorer, finer: Scorer, event: Event, samples: Leaves) -> tuple[str, ...]:
    """Whether a finer score tells apart the samples at the event's edge, and finds it elsewhere."""
    scores = scorer(*samples)
    inside = event.holds(scores)
    if np.count_nonzero(inside) < _FEWEST_SAMPLES:
        return ()
    scores, fine = scores[inside], finer(*samples)[inside]
    lost = np.mean(~_verdicts(event, fine, np.ones(len(fine), bool)))
    at_edge = fine[scores == scores.min()]
    is_lumped = _is_heavy(len(at_edge), len(fine)) and 2 * len(np.unique(at_edge)) > len(at_edge)
    # A chaotic score loses samples too, but it does not tie them.
    has_ties = 2 * len(np.unique(scores)) < len(np.unique(fine))
    if not (is_lumped or (has_ties and lost > _HEAVY_ATOM / 2)):
        return ()
    return (
        f"The precision of {scorer.dtype} decides where the event begins: {len(at_edge):,} of "
        f"{len(fine):,} samples in it have the score {scores.min():.9g}, and in {finer.dtype} "
        f"they range from {at_edge.min():.9g} to {at_edge.max():.9g}. {_remedy(scorer)}",
    )


def by_values(
    scorer: Scorer, event: Event, samples: Leaves, edge_moves: Callable[[], bool | None]
) -> tuple[str, ...]:
    """With no finer score to ask: whether the event begins with a lump at one float.

    `edge_moves` says whether its edge is elsewhere in a lower precision, or None if unknown.
    """
    scores = scorer(*samples)
    scores = scores[event.holds(scores)]
    values, counts = np.unique(scores, return_counts=True)
    if len(scores) < _FEWEST_SAMPLES or not _is_heavy(counts[0], len(scores)):
        return ()
    if np.isposinf(values[0]):
        return () if edge_moves() is False else jump_to_infinity(scorer)
    threshold = scores.dtype.type(event.threshold)
    spacing = np.spacing(abs(threshold))
    if not np.any((threshold < values[:2]) & (values[:2] <= threshold + 2 * spacing)):
        if not edge_moves():
            return ()
        spacing = values[0] - threshold if len(values) < 2 else values[1] - values[0]
    return (
        f"Near the threshold the score goes in steps of about {spacing:.2g}, and "
        f"{counts[0] / len(scores):.0%} of the event lies on the first. Unless they are meant, the "
        f"precision of {scorer.dtype} is too low. {_remedy(scorer)}",
    )


def jump_to_infinity(scorer: Scorer) -> tuple[str, ...]:
    return (
        "The event is reached only where the score jumps to inf. If that is meant, the result "
        f"stands, and a large finite score there ends this warning. If {scorer.dtype} overflows "
        f"there, it is wrong. {_remedy(scorer)}",
    )


def by_inputs(scorer: Scorer, event: Event, samples: Leaves) -> tuple[str, ...]:
    """Whether the next float of an input takes many samples out of the event."""
    crowded = [_takes_adjacent_floats(leaf) for leaf in samples]
    if not any(entries.any() for entries in crowded):
        return ()
    inside = event.holds(scorer(*samples))
    stays = inside.copy()
    for toward in (-math.inf, math.inf):
        nudged = [
            np.where(entries, np.nextafter(leaf, toward), leaf) if entries.any() else leaf
            for leaf, entries in zip(samples, crowded, strict=True)
        ]
        stays &= event.holds(scorer(*nudged))
    n_inside, n_left = np.count_nonzero(inside), np.count_nonzero(inside & ~stays)
    if not _is_heavy(n_left, n_inside):
        return ()
    return (
        f"The precision of the inputs is too low: {n_left / n_inside:.0%} of the samples in the "
        f"event leave it when an input moves to the next float. {_remedy(scorer)}",
    )


def _takes_adjacent_floats(leaf: np.ndarray) -> np.ndarray:
    """For each entry. Whole numbers held as floats do not, and moving those would prove nothing."""
    if leaf.dtype.kind != "f":
        return np.zeros(leaf.shape[1:], bool)
    ordered = np.sort(leaf, axis=0)
    gaps = np.diff(ordered, axis=0)
    adjacent = (gaps > 0) & (gaps <= np.spacing(np.abs(ordered[:-1])))
    return np.asarray(adjacent.any(axis=0) & (4 * adjacent.sum(axis=0) >= (gaps > 0).sum(axis=0)))


def _is_heavy(count: int | np.integer, total: int | np.integer) -> bool:
    return bool(count >= _FEWEST_SAMPLES and count >= _HEAVY_ATOM * total)


def _verdicts(event: Event, scores: np.ndarray, ours: np.ndarray) -> np.ndarray:
    """Which `scores` are in the event. A true step at the threshold itself keeps our verdict."""
    distance = np.abs(scores.astype(float) - event.threshold)
    near = distance <= _NEAR * np.finfo(np.float32).eps * abs(event.threshold)
    values, counts = np.unique(scores[near & np.isfinite(distance)], return_counts=True)
    on_a_step = np.isin(scores, values[counts >= _FEWEST_SAMPLES])
    keeps = on_a_step & (scores.dtype == np.float64) | np.isnan(scores)
    return np.where(keeps, ours, event.holds(scores))
