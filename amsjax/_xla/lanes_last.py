"""A function that is written for many lanes along the last axis of its arrays.

`jax.vmap` puts the lanes first. A step that picks atoms by index is then scalar code, where with
the lanes last each pick is one vector.
"""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from amsjax._xla.kernels import computed_once, written_for


class LaneFunction(Protocol):
    """Hashable, and with a `repr` that tells it from any other. Its results are shaped like its
    first arguments."""

    n_results: ClassVar[int]

    @property
    def operations(self) -> int:
        """Roughly, for one lane."""

    def __call__(self, *arrays: Any, **named: Any) -> Sequence[Array]: ...


def apply(function: LaneFunction, *arrays: Array) -> list[Array]:
    """For one lane, whose arrays have no such axis. It can be mapped, but has no derivative."""
    return _primitive.bind(*map(jnp.asarray, arrays), function=function, n_axes=0)


def _evaluate(platform: str, *arrays: Array, function: LaneFunction, n_axes: int) -> list[Array]:
    flat = [array.reshape(*array.shape[: array.ndim - n_axes], -1) for array in arrays]
    with written_for(cpu=platform == "cpu"):
        results = function(*computed_once(flat))
    return [result.reshape(array.shape) for result, array in zip(results, arrays, strict=False)]


def _over_lanes(
    arrays: Sequence[Array], axes: Sequence[int | None], function: LaneFunction, n_axes: int
) -> Any:
    size = next(a.shape[axis] for a, axis in zip(arrays, axes, strict=True) if axis is not None)
    arrays = [
        jnp.broadcast_to(a[..., None], (*a.shape, size))
        if axis is None
        else jnp.moveaxis(a, axis, -1)
        for a, axis in zip(arrays, axes, strict=True)
    ]
    results = _primitive.bind(*arrays, function=function, n_axes=n_axes + 1)
    return results, [result.ndim - 1 for result in results]


def _lowering(platform: str) -> Any:
    return mlir.lower_fun(functools.partial(_evaluate, platform), multiple_results=True)


_primitive = Primitive("lanes_last")
_primitive.multiple_results = True
_primitive.def_impl(jax.jit(_primitive.bind, static_argnames=("function", "n_axes")))
_primitive.def_abstract_eval(lambda *avals, function, n_axes: list(avals[: function.n_results]))
batching.primitive_batchers[_primitive] = _over_lanes
mlir.register_lowering(_primitive, _lowering("other"))
mlir.register_lowering(_primitive, _lowering("cpu"), platform="cpu")
