"""Functions of standard normals as tables that compiled code can read: cubics, and steps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from amsjax._xla.kernels import computed_once, take

CELLS_PER_UNIT = 128
HALF = 4800  # cells on each side of u = 0: the last ends at 37.5, where Φ leaves float64
NODES = np.arange(-HALF, HALF + 1) / CELLS_PER_UNIT

_SHIFT_TOLERANCE = 1e-4  # on the error of a cubic, as a shift of u
_MOST_TERMS_WRITTEN_OUT = 32


class Graph(NamedTuple):
    """One function: its values at `NODES`, or on the steps that begin at `starts`."""

    values: np.ndarray
    starts: np.ndarray | None = None

    @property
    def identity(self) -> tuple[bytes, bytes]:
        return self.values.tobytes(), b"" if self.starts is None else self.starts.tobytes()


class Steps(NamedTuple):
    """The steps of all functions, end to end. One that has none gets a single step of 0."""

    starts: Any
    values: Any
    first: Any  # for each input
    last: Any

    def at(self, normals: Array, axis: int) -> Array:
        """By bisection, so that a step lies exactly where it should."""
        starts, values = jnp.asarray(self.starts), jnp.asarray(self.values)
        first, last = (_along(axis, ends, normals) for ends in (self.first, self.last))

        def narrow(i: Array, step: Array) -> Array:
            further = jnp.minimum(step + (jnp.int32(1 << depth - 1) >> i), last)
            return jnp.where(take(starts, further) <= normals, further, step)

        depth = (len(starts) - 1).bit_length()
        step = jnp.broadcast_to(first, normals.shape)
        return take(values, lax.fori_loop(jnp.int32(0), jnp.int32(depth), narrow, step))


class Tables(NamedTuple):
    """The cubics of all distinct functions, end to end."""

    coefficients: tuple[Any, ...]  # highest power first
    centres: Any  # for each input, the cell that starts at u = 0
    steps: Steps | None = None
    mixing: Any = None  # the Cholesky factor of a Gaussian copula

    @classmethod
    def of(cls, graphs: Sequence[Graph]) -> "Tables":
        """In float64. Inputs with the same function share its table."""
        keys = [graph.identity for graph in graphs]
        distinct = dict(zip(keys, graphs, strict=True))
        place = {key: i for i, key in enumerate(distinct)}
        rows = np.array([place[key] for key in keys])
        cubics = np.concatenate([_cubics(_smooth_part(g)) for g in distinct.values()], axis=1)
        steps = _steps(list(distinct.values()), rows)
        return cls(tuple(cubics), ((2 * rows + 1) * HALF).astype(np.int32), steps)

    def astype(self, dtype: Any) -> "Tables":
        return jax.tree.map(
            lambda leaf: leaf.astype(dtype, copy=False) if leaf.dtype.kind == "f" else leaf, self
        )

    def transform(self, normals: Array, axis: int) -> Array:
        """The inputs that independent standard normals stand for. `axis` runs over the inputs."""
        normals = self.correlated(normals, axis)
        position = jnp.clip(normals * CELLS_PER_UNIT, -HALF, HALF - 1)
        cell = jnp.floor(position)
        rows = cell.astype(jnp.int32) + _along(axis, self.centres, normals)
        value, *rest = take(tuple(map(jnp.asarray, self.coefficients)), rows)
        for coefficient in rest:
            value = value * (position - cell) + coefficient
        return value if self.steps is None else value + self.steps.at(normals, axis)

    def correlated(self, normals: Array, axis: int) -> Array:
        """The copula's normals, for an array with two axes."""
        if self.mixing is None:
            return normals
        return computed_once(times(self.mixing, normals) if axis == 0 else self._by_row(normals))

    def _by_row(self, normals: Array) -> Array:
        return jnp.matmul(normals, self.mixing.T, precision="highest")

    def inverse(self, inputs: np.ndarray, reach: float, rng: np.random.Generator) -> np.ndarray:
        """On the host, normals within ±`reach` that give these rows; at random within a step."""
        columns = [self._inverse(i, column, rng) for i, column in enumerate(inputs.T)]
        normals = np.clip(np.stack(columns, axis=1), -reach, reach)
        return normals if self.mixing is None else np.linalg.solve(self.mixing, normals.T).T

    def _inverse(self, i: int, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        nodes = self.coefficients[-1][self.centres[i] - HALF : self.centres[i] + HALF]
        if nodes[0] < nodes[-1]:
            return np.interp(values, nodes, NODES[:-1])
        if self.steps is None or self.steps.first[i] == self.steps.last[i]:
            return rng.standard_normal(len(values))
        own = slice(self.steps.first[i], self.steps.last[i] + 1)
        edges, step = np.append(self.steps.starts[own], np.inf), self.steps.values[own]
        step = np.searchsorted((step[1:] + step[:-1]) / 2, values)
        side = np.where(edges[step] > 0, -1.0, 1.0)  # Φ is accurate only in the lower tail
        low, high = (scipy.special.ndtr(side * edges[step + end]) for end in (0, 1))
        return side * scipy.special.ndtri(low + (high - low) * rng.random(len(values)))


def times(matrix: Array, columns: Array) -> Array:
    """A matrix product. A short one is written out, as XLA would call a library for it."""
    if len(columns) > _MOST_TERMS_WRITTEN_OUT:
        return jnp.matmul(matrix, columns, precision="highest")
    first, *rest = (matrix[:, j, None] * columns[j, None] for j in range(len(columns)))
    return sum(rest, first)


def _along(axis: int, entries: Any, like: Array) -> Array:
    return jnp.expand_dims(entries, [a for a in range(like.ndim) if a != axis])


def _has_steps(graph: Graph) -> bool:
    return graph.starts is not None and len(graph.starts) > 1


def _smooth_part(graph: Graph) -> np.ndarray:
    if graph.starts is None:
        return graph.values
    return np.full(len(NODES), 0.0 if _has_steps(graph) else graph.values[0])


def _steps(graphs: list[Graph], rows: np.ndarray) -> Steps | None:
    if not any(map(_has_steps, graphs)):
        return None
    none = Graph(np.zeros(1), np.full(1, -np.inf))
    values, starts = zip(*(graph if _has_steps(graph) else none for graph in graphs), strict=True)
    ends = np.cumsum([0, *map(len, values)]).astype(np.int32)
    return Steps(np.concatenate(starts), np.concatenate(values), ends[rows], ends[rows + 1] - 1)


def _cubics(values: np.ndarray) -> np.ndarray:
    """For each cell, the cubic through the four nearest nodes, or a line where that would ring."""
    rise = np.diff(values)
    bend = np.pad(np.diff(values, 2), 1, "edge")
    fourth = np.abs(np.pad(np.diff(values, 4), 2, "edge"))
    error = 3 / 128 * np.maximum(fourth[:-1], fourth[1:])  # the remainder of Lagrange's formula
    smooth = error < _SHIFT_TOLERANCE * CELLS_PER_UNIT * rise
    cubic, square = smooth * np.diff(bend) / 6, smooth * bend[:-1] / 2
    return np.stack([cubic, square, rise - square - cubic, values[:-1]])
