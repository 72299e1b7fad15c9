"""Outside code as a step or a score: NumPy, another library, or a program of its own."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax import _checks


def external_step(step: Callable[[np.ndarray, Any], Any]) -> Callable[..., Any]:
    """Adapt `step(seeds, states) -> states`, which JAX cannot trace, for a `MarkovChain`.

    It is called with NumPy arrays whose first axis is a batch of paths, and only for paths that
    need the step. `seeds` holds one non-negative 63-bit integer for each, as for
    `numpy.random.default_rng`. Use `ams(..., replay=False)`, so that no step is paid for twice.
    """
    _checks.function("step", step)

    def traced_step(key: Array, state: Any, _live: Array) -> Any:
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), state)
        words = jax.random.key_data(key)
        return jax.pure_callback(
            _Step(step), shapes, _live, words, state, vmap_method="broadcast_all"
        )

    return traced_step


def external_score(score: Callable[[Any], Any]) -> Callable[..., Any]:
    """Adapt `score(samples) -> scores`, which JAX cannot trace, for an `Exceedance`.

    It is called with NumPy arrays whose first axis is a batch of samples, and only for samples
    whose score is needed.
    """
    _checks.function("score", score)

    def traced_score(sample: Any, _live: Array) -> Any:
        shape = jax.ShapeDtypeStruct((), jnp.result_type(float))
        return jax.pure_callback(
            _Score(score, shape.dtype), shape, _live, sample, vmap_method="broadcast_all"
        )

    return traced_score


class _Callback:
    """Equal to another that calls the very same object, so a second call compiles nothing.

    An object that is merely equal will not do: it may be edited later, or keep its own records.
    """

    takes_views = True  # of XLA's own buffers: it copies all that it hands to the user

    def _identity(self) -> Hashable:
        fields = dict(vars(self))
        function = fields.pop("function")
        # A bound method is made anew at each look-up, and compares its object by identity.
        return function if inspect.ismethod(function) else id(function), *fields.values()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._identity() == other._identity()


@dataclasses.dataclass(frozen=True, eq=False)
class _Step(_Callback):
    function: Callable[[np.ndarray, Any], Any]

    def __call__(self, live: Any, words: Any, states: Any) -> Any:
        tree: Any
        (leaves, tree), live = jax.tree.flatten(states), np.asarray(live)
        leaves = [np.array(leaf) for leaf in leaves]
        if pairs := np.asarray(words)[live].tolist():
            seeds = np.array([high << 31 | low >> 1 for high, low in pairs], np.int64)
            moved = self.function(seeds, tree.unflatten([leaf[live] for leaf in leaves]))
            for old, new in zip(leaves, tree.flatten_up_to(moved), strict=True):
                _fill("step", old, live, new)
        return tree.unflatten(leaves)


@dataclasses.dataclass(frozen=True, eq=False)
class _Score(_Callback):
    function: Callable[[Any], Any]
    dtype: np.dtype

    def __call__(self, live: Any, samples: Any) -> np.ndarray:
        live = np.asarray(live)
        scores = np.zeros(live.shape, self.dtype)
        if live.any():
            found = self.function(jax.tree.map(lambda leaf: np.asarray(leaf)[live], samples))
            _fill("score", scores, live, found)
        return scores


@functools.cache
def _can_cast(given: np.dtype, wanted: np.dtype) -> bool:
    return np.can_cast(given, wanted, "same_kind")


def _fill(name: str, target: np.ndarray, live: np.ndarray, values: Any) -> None:
    if type(values) is not np.ndarray:
        _checks.mind_units(f"The result of the external {name}", values)
    values, shape = np.asarray(values), (np.count_nonzero(live), *target.shape[live.ndim :])
    if values.shape != shape or not _can_cast(values.dtype, target.dtype):
        raise TypeError(
            f"The external {name} must return {target.dtype} of shape {shape}, one entry for each "
            f"of the batch, not {values.dtype} of shape {values.shape}."
        )
    target[live] = values
