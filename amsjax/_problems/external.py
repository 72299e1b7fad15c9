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


def external_step(
    step: Callable[[np.ndarray, Any], Any], *, repeatable: bool = True
) -> Callable[..., Any]:
    """Adapt `step(seeds, states) -> states`, which JAX cannot trace, for a `MarkovChain`.

    It is called with NumPy arrays whose first axis is a batch of paths, and only for paths that
    need the step. `seeds` holds one non-negative 63-bit integer for each, as for
    `numpy.random.default_rng`. If the code cannot be seeded, and draws fresh noise of its own at
    each call, pass `repeatable=False`: `ams` then replays no path.
    """
    _checks.function("step", step)
    callback = _Step if repeatable else _UnseededStep

    def traced_step(key: Array, state: Any, _live: Array) -> Any:
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), state)
        words = jax.random.key_data(key)
        return jax.pure_callback(
            callback(step), shapes, _live, words, state, vmap_method="broadcast_all"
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

    fills_buffers = True

    def fill(self, results: list[np.ndarray], tree: Any, operands: list[np.ndarray]) -> None:
        """Work on XLA's own buffers, which are flat like `tree`. The user gets only copies."""
        results[0][...] = self(*tree.unflatten(operands)[0])  # type: ignore[operator]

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
        leaves, tree = jax.tree.flatten(((live, words, states), {}))
        results = [np.array(leaf) for leaf in leaves[2:]]
        self.fill(results, tree, list(map(np.asarray, leaves)))
        return jax.tree.unflatten(_tree_of_states(tree), results)

    def fill(self, results: list[np.ndarray], tree: Any, operands: list[np.ndarray]) -> None:
        live, words, *leaves = operands
        count = int(np.count_nonzero(live))
        rows = ... if live.ndim == 1 and count == len(live) else live  # a mask costs far more
        if rows is live:
            for result, leaf in zip(results, leaves, strict=True):
                result[...] = leaf
        if count:
            tree = _tree_of_states(tree)
            seeds = np.array([high << 31 | low >> 1 for high, low in words[rows].tolist()], "i8")
            moved = self.function(seeds, tree.unflatten([leaf[rows].copy() for leaf in leaves]))
            for result, new in zip(results, tree.flatten_up_to(moved), strict=True):
                result[rows] = _checked(
                    "step", new, (count, *result.shape[live.ndim :]), result.dtype
                )


class _UnseededStep(_Step):
    is_unseeded = True


@functools.lru_cache(maxsize=16)
def _tree_of_states(call: Any) -> Any:
    return call.children()[0].children()[2]


@dataclasses.dataclass(frozen=True, eq=False)
class _Score(_Callback):
    function: Callable[[Any], Any]
    dtype: np.dtype

    def __call__(self, live: Any, samples: Any) -> np.ndarray:
        live = np.asarray(live)
        scores = np.zeros(live.shape, self.dtype)
        if count := int(np.count_nonzero(live)):
            found = self.function(jax.tree.map(lambda leaf: np.asarray(leaf)[live], samples))
            scores[live] = _checked("score", found, (count,), self.dtype)
        return scores


@functools.cache
def _can_cast(given: np.dtype, wanted: np.dtype) -> bool:
    return np.can_cast(given, wanted, "same_kind")


def _checked(name: str, values: Any, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if type(values) is not np.ndarray:
        _checks.mind_units(f"The result of the external {name}", values)
        values = np.asarray(values)
    if values.shape != shape or not _can_cast(values.dtype, dtype):
        raise TypeError(
            f"The external {name} must return {dtype} of shape {shape}, one entry for each "
            f"of the batch, not {values.dtype} of shape {values.shape}."
        )
    return values
