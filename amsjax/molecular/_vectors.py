"""Vectors as arrays [term, 3, lane], and the way from atoms to terms and back."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._xla.kernels import computed_once, take

_CHUNK = 8


def dot(a: Array, b: Array) -> Any:
    """Shaped [term, 1, lane]. Written out, since XLA does not turn a reduction into vector code."""
    return sum(a[:, i : i + 1] * b[:, i : i + 1] for i in range(3))


def cross(a: Array, b: Array) -> Array:
    def entry(j: int, k: int) -> Array:
        return a[:, j] * b[:, k] - a[:, k] * b[:, j]

    return jnp.stack([entry(1, 2), entry(2, 0), entry(0, 1)], axis=1)


def column(numbers: np.ndarray, like: Array) -> Array:
    """One number for each term, to go with its vectors."""
    return jnp.asarray(numbers[..., None, None], like.dtype)


def differences(positions: Array, ends: np.ndarray) -> Array:
    """From the first to the second atom of each row of `ends`."""
    rows = _as_rows(positions)
    tail, head = (take(rows, jnp.asarray(end, np.uint32)) for end in ends.T)
    return computed_once(head - tail).reshape(-1, *positions.shape[1:])


def onto_atoms(slopes: Sequence[Array], ends: np.ndarray, n_atoms: int) -> Array:
    """The gradient in the positions, from that in their `differences`, given in pieces.

    Each atom gathers its own terms, as a scatter-add has no fixed order on a GPU.
    """
    terms = computed_once(jnp.concatenate(slopes))
    term, sign = np.arange(ends.size) // 2, np.tile([-1.0, 1.0], len(ends))
    owned = [np.flatnonzero(ends.ravel() == atom) for atom in range(n_atoms)]
    if max(map(len, owned)) <= _CHUNK:
        return combinations(terms, [(term[own], sign[own]) for own in owned])
    # In two stages, or every atom would be padded to the terms of the busiest.
    chunks = [own[i : i + _CHUNK] for own in owned for i in range(0, len(own), _CHUNK)]
    partial = combinations(terms, [(term[chunk], sign[chunk]) for chunk in chunks])
    owner = ends.ravel()[[chunk[0] for chunk in chunks]]
    return combinations(partial, [(np.flatnonzero(owner == atom), 1.0) for atom in range(n_atoms)])


def combinations(vectors: Array, groups: list[tuple[np.ndarray, Any]], base: Any = None) -> Array:
    """For each group of rows and their factors, the sum of those vectors, added to `base`."""
    shape = max(len(rows) for rows, _ in groups), len(groups)
    index, factor = np.zeros(shape, np.uint32), np.zeros(shape)
    for i, (places, factors) in enumerate(groups):
        index[: len(places), i], factor[: len(places), i] = places, factors
    rows = _as_rows(vectors)
    total: Any = sum(
        jnp.asarray(factors[:, None], rows.dtype) * take(rows, jnp.asarray(places))
        for places, factors in zip(index, factor, strict=True)
    )
    total = total if base is None else _as_rows(base) + total
    return computed_once(total).reshape(-1, *vectors.shape[1:])


def _as_rows(vectors: Array) -> Array:
    """An index is looked up once for each run of the innermost axis, so that had best be long."""
    return vectors.reshape(len(vectors), -1)
