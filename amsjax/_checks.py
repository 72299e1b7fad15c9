"""Checks of the numbers and functions that users pass. Each error names the argument."""

import math
import operator
import warnings
from typing import Any

import jax
import numpy as np

INT32_MAX = 2**31 - 1


def is_traced(tree: Any) -> bool:
    """Whether some leaf has no value yet, as under `jax.jit` or `jax.vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def refuse_derivatives(method: str, tree: Any) -> None:
    refuse_derivatives_of(
        tree,
        f"{method} has no derivative: its estimate is made of counts, whose derivative is 0 "
        "whatever that of the probability. Use amsjax.sensitivity, take a finite difference of two "
        "estimates, or pass the parameters through jax.lax.stop_gradient.",
    )


def refuse_derivatives_of(tree: Any, message: str) -> None:
    """Raise if JAX differentiates with respect to a leaf, now or through an enclosing jit."""

    @jax.custom_jvp
    def guard(*leaves: Any) -> Any:
        return leaves

    @guard.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        raise TypeError(message)

    if traced := [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]:
        guard(*traced)


def require_host(method: str, tree: Any) -> None:
    """For a method that decides on the host what to do next, and so cannot be transformed."""
    refuse_derivatives(method, tree)
    if is_traced(tree):
        raise TypeError(f"{method} works on the host: call it outside jax.jit and jax.vmap.")


def mind_units(name: str, value: Any) -> None:
    """Warn of a quantity of OpenMM, pint, astropy or the like, which NumPy strips of its unit."""
    for leaf in jax.tree.leaves(value):
        for attribute in ("unit", "units"):
            if not callable(leaf) and (unit := getattr(leaf, attribute, None)) is not None:
                warnings.warn(
                    f"{name} has the unit {unit}, and amsjax converts no units. Pass plain "
                    "numbers, all in one system of units, as with value_in_unit or .to().",
                    stacklevel=2,
                )
                return


def whole_number(name: str, value: Any, low: int = 1, high: int = INT32_MAX) -> int:
    """Return `value` as an int in [low, high]. A float such as 1e6 counts if it is whole."""
    if is_traced(value):
        raise TypeError(f"{name} sets the shape of arrays, so it must be static under jax.jit.")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, not {value!r}.") from None
    if number < low:
        raise ValueError(f"{name} must be at least {low:,}, not {number:,}.")
    if number > high:
        raise ValueError(f"{name} must be at most {high:,}, not {number:,}.")
    return number


def finite_number(name: str, value: Any) -> Any:
    """Return `value` as a float. A traced scalar passes unchecked, as it has no value yet."""
    mind_units(name, value)
    traced = isinstance(value, jax.core.Tracer)
    array = value if traced else np.asarray(value, dtype=object if is_traced(value) else None)
    if array.ndim != 0 or array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be one real number, not {value!r}.")
    if traced:
        return value
    if not math.isfinite(array):
        raise ValueError(f"{name} must be finite, not {value}.")
    return float(array)


def positive_number(name: str, value: Any) -> Any:
    """Like `finite_number`, for a number above zero."""
    number = finite_number(name, value)
    if isinstance(number, float) and number <= 0:
        raise ValueError(f"{name} must be positive, not {value}.")
    return number


def fraction(name: str, value: Any) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    number = float(finite_number(name, value))
    if not 0 < number < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value}.")
    return number


def increasing_numbers(name: str, values: Any) -> list[float]:
    """Return `values` as a list of finite floats, each above the one before."""
    mind_units(name, values)
    if is_traced(values):
        refuse_derivatives(name, values)
        raise TypeError(f"{name} must be static under jax.jit: pass a list or a NumPy array.")
    array = np.asarray(values)
    if array.ndim != 1 or array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a sequence of numbers, not {values!r}.")
    if not array.size or not np.isfinite(array).all() or (array[1:] <= array[:-1]).any():
        raise ValueError(f"{name} must be finite, strictly increasing and not empty: {values!r}.")
    return array.astype(float).tolist()


def function(name: str, value: Any) -> None:
    """Refuse anything that cannot be called."""
    if not callable(value):
        raise TypeError(f"{name} must be a function, not {type(value).__name__}.")
