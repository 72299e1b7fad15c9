"""Choosing the states from which trials start, so that rare kinds get as many as common ones."""

from collections.abc import Sequence

import jax
import numpy as np

from amsjax._learning.trials import Places

_CELLS_OF_A_COORDINATE = 32
_CELLS_PER_SPREAD = {1: 16, 2: 7, 3: 3}  # by dimension, so that cells hold several states each
MOST_DIMENSIONS = 3  # of the grid. More features are projected, in new directions each time


def joined(parts: Sequence[Places]) -> Places:
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def rarity(cells: np.ndarray) -> np.ndarray:
    """Chances that sum to 1, and give an equal share to each cell that holds a state."""
    _, cell, crowd = np.unique(cells, return_inverse=True, return_counts=True)
    return 1 / (crowd[cell] * len(crowd))


def novelty(rng: np.random.Generator, places: Places) -> np.ndarray:
    """Rarity on a grid over the features, and along the problem's coordinate if it has one."""
    spread = places.features.std(axis=0)
    points = (places.features - places.features.mean(axis=0)) / np.where(spread > 0, spread, 1)
    if (size := points.shape[1]) > MOST_DIMENSIONS:
        points = points @ rng.normal(size=(size, MOST_DIMENSIONS)) / size**0.5
    cells = np.floor(_CELLS_PER_SPREAD[points.shape[1]] * points + rng.random(points.shape[1]))
    chances = rarity(cells @ 4096.0 ** np.arange(cells.shape[1]))
    known = np.isfinite(places.level)
    if not known.any() or not (span := np.ptp(places.level[known])):
        return chances
    rungs = np.floor(_CELLS_OF_A_COORDINATE * places.level / span + rng.random())
    return (chances + rarity(rungs)) / 2


def drawn(
    rng: np.random.Generator, places: Places, size: int, chances: np.ndarray | None
) -> Places:
    return places.at(rng.choice(len(places.level), size, p=chances))


def thinned(rng: np.random.Generator, places: Places, size: int, chances: np.ndarray) -> Places:
    """At most `size` of them, each at most once."""
    return places.at(np.argsort(rng.exponential(size=len(chances)) / chances)[:size])
