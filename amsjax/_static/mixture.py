"""A mixture of Gaussians in the space of standard normals: its draws and its likelihood ratio.

Every array has a fixed size and the loops stop at the components in use, so one compiled program
serves whatever a pilot fits.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._problems.tables import times
from amsjax._xla.kernels import computed_once, count, take

MOST_SHAPED = 33
_MOST_AXES = 3
_LARGEST_SMALL_DIM = 16
_BLOCK = 16  # plain components in one matrix product


class Gaussian(NamedTuple):
    """Its standard deviation is `scales` along the orthonormal `axes`, and `base` across them."""

    mean: np.ndarray
    base: float = 1.0
    axes: Any = ()
    scales: Any = ()

    @property
    def is_plain(self) -> bool:
        return self.base == 1 and not len(self.scales)

    def log_ratio(self, points: np.ndarray) -> np.ndarray:
        """Of its density to that of the inputs, at each row."""
        shifted = points @ self.mean - self.mean @ self.mean / 2
        if self.is_plain:
            return shifted
        offsets, scales = points - self.mean, np.asarray(self.scales)
        along = offsets @ np.reshape(self.axes, (-1, len(self.mean))).T
        squares = np.einsum("pd,pd->p", offsets, offsets) * (self.base**-2 - 1)
        squares += along**2 @ (scales**-2.0 - self.base**-2)
        return shifted - squares / 2 - self.log_volume

    @property
    def log_volume(self) -> float:
        across = len(self.mean) - len(self.scales)
        return float(np.log(self.scales).sum() + across * np.log(self.base))


def most_axes(dim: int) -> int:
    return min(dim, _MOST_AXES)


def most_plain(dim: int) -> int:
    return 64 if dim <= _LARGEST_SMALL_DIM else 512


class Mixture(NamedTuple):
    """The shaped components come first. Their tables end with one row for all the plain ones."""

    ends: Any  # of each component's part of [0, 1]
    offsets: Any  # the log of its share, less that of its volume or |mean|² / 2
    means: Any
    bases: Any
    axes: Any
    scales: Any
    n_shaped: Any
    n_components: Any

    @classmethod
    def of(cls, components: Sequence[Gaussian], shares: np.ndarray, dtype: Any) -> "Mixture":
        order = np.argsort([one.is_plain for one in components], kind="stable")
        dim, size = len(components[0].mean), len(components)
        room, rows = MOST_SHAPED + most_plain(dim) + _BLOCK, MOST_SHAPED + 1
        ends, offsets, means = np.full(room, 2.0), np.full(room, -np.inf), np.zeros((room, dim))
        ends[: size - 1] = np.cumsum(shares[order])[:-1]
        bases, scales = np.ones(rows), np.ones((rows, most_axes(dim)))
        axes = np.zeros((*scales.shape, dim))
        for row, i in enumerate(order):
            one = components[i]
            means[row] = one.mean
            offset = one.mean @ one.mean / 2 if one.is_plain else one.log_volume
            offsets[row] = np.log(shares[i]) - offset
            if not one.is_plain:
                bases[row] = scales[row] = one.base
                scales[row, : len(one.scales)] = one.scales
                axes[row, : len(one.scales)] = np.reshape(one.axes, (-1, dim))
        n_shaped = sum(not one.is_plain for one in components)
        mixture = cls(ends, offsets, means, bases, axes, scales, np.int32(n_shaped), np.int32(size))
        return jax.tree.map(lambda a: a.astype(dtype) if a.ndim else a, mixture)

    def draw(self, uniforms: Array, noise: Array) -> Array:
        """Points as columns. Each uniform picks the component for an equal group of columns."""
        picked = count(self.ends <= uniforms[:, None])
        shape = jnp.where(picked < self.n_shaped, picked, MOST_SHAPED)
        base, axes, scales = take((self.bases, self.axes, self.scales), shape)
        mean, axes = computed_once((take(self.means, picked).T, axes.transpose(1, 2, 0)))
        noise = noise.reshape(len(noise), len(uniforms), -1)
        points = mean[..., None] + base[:, None] * noise
        for axis, scale in zip(axes[..., None], scales.T, strict=True):
            points += axis * computed_once((scale - base)[:, None] * _summed(axis * noise))
        return computed_once(points.reshape(len(points), -1))

    def log_ratio(self, points: Array) -> Array:
        """Of the mixture's density to that of the inputs, at each column."""
        squares = computed_once(_summed(points**2))
        block = 1 if len(points) <= _LARGEST_SMALL_DIM else _BLOCK

        def with_shaped(i: Array, total: _LogSum) -> _LogSum:
            offsets, across = points - self.means[i][:, None], self.bases[i] ** -2
            along = times(self.axes[i], offsets) ** 2 * (self.scales[i][:, None] ** -2 - across)
            distance = _summed(offsets**2) * across + _summed(along)
            return total.plus((self.offsets[i] + (squares - distance) / 2)[None])

        def with_plain(i: Array, total: _LogSum) -> _LogSum:
            means, offsets = jax.tree.map(
                lambda table: lax.dynamic_slice_in_dim(table, self.n_shaped + i * block, block),
                (self.means, self.offsets),
            )
            return total.plus(times(means, points) + offsets[:, None])

        total = _LogSum(jnp.full_like(squares, -1e30), jnp.zeros_like(squares))
        total = lax.fori_loop(jnp.int32(0), self.n_shaped, with_shaped, total)
        blocks = (self.n_components - self.n_shaped + block - 1) // block
        total = lax.fori_loop(jnp.int32(0), blocks, with_plain, total)
        return total.log_scale + jnp.log(total.scaled)


class _LogSum(NamedTuple):
    """A running sum of exponentials, over the largest so far."""

    log_scale: Array
    scaled: Array

    def plus(self, logs: Array) -> "_LogSum":
        logs = computed_once(logs)
        largest = jnp.maximum(self.log_scale, logs.max(axis=0))
        if len(logs) > 1:
            terms = _summed(jnp.exp(logs - largest))
            return _LogSum(largest, self.scaled * jnp.exp(self.log_scale - largest) + terms)
        ratio = jnp.exp(-jnp.abs(logs[0] - self.log_scale))  # one exponential serves both cases
        rises = logs[0] > self.log_scale
        return _LogSum(largest, jnp.where(rises, self.scaled * ratio + 1, self.scaled + ratio))


def _summed(rows: Array) -> Array:
    """Along the first axis. Written out, a short sum fuses with its terms."""
    return rows.sum(axis=0) if len(rows) > _LARGEST_SMALL_DIM else sum(rows[1:], rows[0])
