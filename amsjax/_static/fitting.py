"""Fitting a mixture to samples of an event, so that its likelihood ratios stay small.

The samples are cut into regions, each about a half-space. A region gets a unit Gaussian at its
mean, whose ratios are bounded on a half-space, and a shaped one where the samples are clearly
narrower or wider than that. A wide Gaussian at the origin bounds the ratios everywhere.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from amsjax._static.mixture import MOST_SHAPED, Gaussian, most_axes, most_plain
from amsjax._static.regions import behind

_DEFENSIVE = 0.1  # the share of the wide Gaussian
_EVENLY = 0.1  # the share dealt out to all the others alike, whatever the samples say
_PLAIN_PER_SHAPED = 0.4  # at least, in one region
_NEAR = 0.7  # of a seed's radius: samples past it make the region's first mean
_COVERED = 2.5  # how much less the log ratio may be at a sample than at its region's mean
_BEYOND = 1.1  # times a centre: a typical failure of its region
_DEPENDENCE = 4  # distinct samples of a pilot that are worth an independent one
_NARROW, _WIDE = 0.6, 1.15  # standard deviations between these are taken for 1
_INFLATION = 1.5  # of a narrow one
_NARROWEST = 1e-4  # that float32 resolves at the distance of an event
_LARGEST_SMALL_DIM = 12  # above it, one sample says little of where its region lies
_MOST_SMALL_REGIONS = (MOST_SHAPED - 1) // 2
_LEAST_COVERED = 0.05  # of the samples left, by a full round of slides, for there to be another
_SLID_AT_ONCE = 32


class Fit(NamedTuple):
    components: list[Gaussian]
    shares: np.ndarray
    log_ratios: np.ndarray  # of the mixture's density to the inputs', at the samples


def fit(
    samples: np.ndarray,
    log_probability: float,
    centres: np.ndarray,
    slide: Callable[[np.ndarray], np.ndarray],
) -> Fit:
    """Fit samples of the event. The `centres` of regions get a share even where there are none.

    `slide` takes points to the centres of their regions, as many as it can afford.
    """
    n, dim = samples.shape
    if not n:
        return Fit([Gaussian(np.zeros(dim))], np.ones(1), np.zeros(0))
    squares = np.einsum("pd,pd->p", samples, samples)
    samples, squares = samples[order := np.argsort(squares)], squares[order]
    worth = (1 + np.count_nonzero(np.diff(squares))) / n / _DEPENDENCE
    if dim <= _LARGEST_SMALL_DIM:
        anchors, regions = _means_of_regions(samples), []
    else:
        anchors = _centres_of_regions(samples, centres, slide)
        regions = [_region(samples, np.zeros(dim), worth, True)]
    if len(anchors):
        labels = (samples @ anchors.T - (anchors**2).sum(axis=1) / 2).argmax(axis=1)
        sizes = np.bincount(labels, minlength=len(anchors))
        regions += [
            _region(samples[labels == k], anchors[k], worth, place < _MOST_SMALL_REGIONS)
            for place, k in enumerate(np.argsort(-sizes))
        ]
    means = np.array([region[0].mean for region in regions])
    unmet = centres[~behind(centres * _BEYOND, means).any(axis=1)]
    regions += [[Gaussian(centre)] for centre in unmet[: most_plain(dim) - len(regions)]]

    # Of all Gaussians at the origin, this is the nearest to a half-space as likely as the event.
    index = -min(scipy.special.ndtri_exp(log_probability), 0.0)
    index = index if math.isfinite(index) else math.sqrt(squares[0])
    wide = Gaussian(np.zeros(dim), math.sqrt(1 + index**2 / dim))
    return _shared_out(regions, wide, samples)


def _means_of_regions(samples: np.ndarray) -> np.ndarray:
    """Each region grows from the likeliest sample that no earlier one covers."""
    means: list[np.ndarray] = []
    while len(samples) and len(means) < _MOST_SMALL_REGIONS:
        seed = samples[0]
        means.append(mean := samples[samples @ seed >= _NEAR * (seed @ seed)].mean(axis=0))
        samples = samples[1:][samples[1:] @ mean < mean @ mean - _COVERED]
    return np.array(means)


def _centres_of_regions(
    samples: np.ndarray, centres: np.ndarray, slide: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Slide samples that lie behind no known centre, for as long as that covers others."""
    room, at_once = most_plain(samples.shape[1]) - 1, 1
    samples = samples[~behind(samples, centres).any(axis=1)]
    while len(samples) and len(centres) < room:
        stride = -(-len(samples) // min(at_once, room - len(centres)))
        found = slide(samples[::stride])
        found = found[~np.tril(behind(found, found), -1).any(axis=1)]
        covered = behind(samples, found).any(axis=1)
        centres, samples = np.concatenate([centres, found]), samples[~covered]
        if not len(found) or (at_once == _SLID_AT_ONCE and covered.mean() < _LEAST_COVERED):
            break
        at_once = min(4 * at_once, _SLID_AT_ONCE)
    return centres


def _region(samples: np.ndarray, anchor: np.ndarray, worth: float, shaped: bool) -> list[Gaussian]:
    """A plain Gaussian, and a shaped one if the samples call for it."""
    n, dim = samples.shape
    if not n:
        return [Gaussian(anchor)]
    mean, noise = samples.mean(axis=0), dim / (n * worth)
    offsets = samples - mean
    spread = np.einsum("pd,pd->", offsets, offsets) / offsets.size if n * worth > 4 else 1.0
    # James and Stein: as much of the way from the anchor as is not the samples' noise.
    signal = 1 - noise * spread / max((mean - anchor) @ (mean - anchor), 1e-300)
    plain = Gaussian(anchor + max(signal, 0.0) * (mean - anchor))
    if not shaped or n * worth < 8:
        return [plain]
    axes, scales = np.zeros((0, dim)), np.zeros(0)
    if noise < 0.5:
        variances, vectors = np.linalg.eigh(offsets.T @ offsets / n)
        spread = float(np.median(variances)) if dim > most_axes(dim) and noise < 0.1 else spread
    base = float(_snapped(math.sqrt(spread), 1 / math.sqrt(dim))) if dim > most_axes(dim) else 1.0
    if noise < 0.5:
        # The eigenvalues of pure noise stay within Marchenko and Pastur's bounds.
        ratios, slack = np.sqrt(np.maximum(variances, 1e-30)) / base, math.sqrt(noise)
        scales = _snapped(ratios, 1.0)
        scales[(1 - slack < ratios) & (ratios < 1 + slack)] = 1
        chosen = np.argsort(-np.abs(np.log(scales)))[: min(most_axes(dim), np.sum(scales != 1))]
        axes, scales = vectors.T[chosen], np.maximum(base * scales[chosen], _NARROWEST)
    own = Gaussian(plain.mean, max(base, _NARROWEST), axes, scales)
    return [plain] if own.is_plain else [plain, own]


def _snapped(scales: float | np.ndarray, leeway: float) -> np.ndarray:
    """A Gaussian a little narrower than its target has ratios of infinite variance."""
    is_wide = scales > 1 + (_WIDE - 1) * leeway
    return np.where(scales < _NARROW, _INFLATION * scales, np.where(is_wide, scales, 1.0))


def _shared_out(regions: list[list[Gaussian]], wide: Gaussian, samples: np.ndarray) -> Fit:
    """Shares by a few steps of expectation–maximisation, with a floor under each."""
    components = [one for region in regions for one in region]
    means = np.array([one.mean for one in components])
    logs = means @ samples.T - (means**2).sum(axis=1, keepdims=True) / 2
    twins = np.flatnonzero([not one.is_plain for one in components])
    for k in twins:
        logs[k] = components[k].log_ratio(samples)
    ratios = np.exp(logs - (largest := logs.max(axis=0)))
    shares = np.full(len(components), 1 / len(components))
    for _ in range(3):
        shares *= ratios @ (1 / (shares @ ratios)) / len(samples)
        shares += 1e-12
    shares = (1 - _EVENLY) * shares + _EVENLY / len(components)
    shares[twins - 1] = np.maximum(shares[twins - 1], _PLAIN_PER_SHAPED * shares[twins])
    shares *= (1 - _DEFENSIVE) / shares.sum()
    log_ratios = np.logaddexp(
        largest + np.log(shares @ ratios), math.log(_DEFENSIVE) + wide.log_ratio(samples)
    )
    return Fit([*components, wide], np.append(shares, _DEFENSIVE), log_ratios)
