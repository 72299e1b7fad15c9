"""Calling a user's function while tracing, so that a mistake in it is reported by name."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from amsjax._checks import mind_units
from amsjax._problems.pytrees import described
from amsjax._xla import fingerprint
from amsjax._xla.jaxprs import is_key

# What a function may ask for beyond its usual arguments, by naming a parameter after it.
# "t" holds a function, so that the time is worked out only for those who ask.
Context = Mapping[str, Any]


def _later_parameters(function: Any, n_arguments: int) -> list[inspect.Parameter]:
    try:
        parameters = list(inspect.signature(function).parameters.values())[n_arguments:]
    except (TypeError, ValueError):
        return []
    return [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]


def extra_parameters(function: Any, n_arguments: int) -> list[str]:
    """The names of the required parameters that follow the first `n_arguments`."""
    later = _later_parameters(function, n_arguments)
    return [p.name for p in later if p.default is p.empty or p.name == "_context"]


def call(name: str, function: Callable[..., Any], *arguments: Any, context: Context) -> Any:
    """`function(*arguments)`, with the entries of `context` that it asks for."""
    wanted = extra_parameters(function, len(arguments))
    if "dt" in context:
        _refuse_defaults(name, function, len(arguments))
    context = {**context, "_context": context}  # for functions of ours that wrap a user's
    if unknown := [parameter for parameter in wanted if parameter not in context]:
        public = [entry for entry in context if not entry.startswith("_")]
        offer = f" It may ask for {' or '.join(public)}." if public else ""
        raise TypeError(f"{name} has a parameter {unknown[0]!r} that amsjax cannot fill.{offer}")
    extras = {name: context[name]() if name == "t" else context[name] for name in wanted}
    bound = functools.partial(function, **extras)
    try:
        with fingerprint.called_by(name):
            result = bound(*arguments)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} uses a traced value in if, and, or or not. Write &, |, ~ or jnp.where instead."
        ) from error
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.ConcretizationTypeError,
    ) as error:
        raise TypeError(
            f"{name} hands a traced value to NumPy, math or Python itself. "
            "Write it with jax.numpy instead."
        ) from error
    except Exception as error:
        if "_context" not in wanted:
            given = ", ".join(described(argument, _in_brief) for argument in arguments)
            error.add_note(f"amsjax called {name}({given}).")
        raise
    if "_context" in wanted:  # its code is ours, but the numbers that it holds are the user's
        cells = getattr(function, "__closure__", None) or ()
        fingerprint.note_values(name, [cell.cell_contents for cell in cells])
    elif not fingerprint.note_function(name, bound, arguments, extras):
        raise TypeError(
            f"{name} gives another result at each call, as np.random would, and JAX would freeze "
            "one of them. Draw from the key with jax.random, or use amsjax.external_step."
        )
    return result


def _refuse_defaults(name: str, function: Any, n_arguments: int) -> None:
    """`t=0.0` might be the time or a constant of the user's, and either guess could be wrong."""
    for parameter in _later_parameters(function, n_arguments):
        bound = parameter.name in getattr(function, "keywords", {})
        if (
            parameter.name in ("t", "memory")
            and parameter.default is not parameter.empty
            and not bound
        ):
            raise TypeError(
                f"{name} has a default for {parameter.name!r}. Remove the default for amsjax to "
                "fill it in, or rename the parameter."
            )


def _in_brief(leaf: Any) -> str:
    return f"{leaf.dtype}{list(leaf.shape)}" if hasattr(leaf, "dtype") else repr(leaf)


def _scalar(name: str, value: Any) -> jax.Array:
    if not isinstance(value, bool | int | float) and not hasattr(value, "dtype"):
        raise TypeError(f"{name} must return a scalar, not {type(value).__name__}.")
    if jnp.shape(value) != ():
        raise ValueError(
            f"{name} must return a scalar, not an array of shape {jnp.shape(value)}. "
            "Index it or reduce it."
        )
    return jnp.asarray(value)


def real_scalar(name: str, value: Any) -> jax.Array:
    """What `name` returned, as a float32 or float64 scalar."""
    scalar = _scalar(name, value)
    if jnp.iscomplexobj(scalar):
        raise TypeError(f"{name} must return a real number, not a complex one.")
    return scalar.astype(jnp.float64 if scalar.dtype.itemsize == 8 else jnp.float32)


def real_array(name: str, value: Any) -> jax.Array:
    """What `name` returned, as one array of floats."""
    if not isinstance(value, bool | int | float) and not hasattr(value, "dtype"):
        raise TypeError(f"{name} must give a number or an array, not {type(value).__name__}.")
    return jnp.asarray(value).astype(float)


def boolean_scalar(name: str, value: Any) -> jax.Array:
    """What `name` returned, which must be one truth value."""
    scalar = _scalar(name, value)
    if scalar.dtype != bool:
        raise TypeError(f"{name} must return a boolean such as x[0] > 1, not {scalar.dtype}.")
    return scalar


def as_arrays(name: str, tree: Any) -> Any:
    """A pytree of numbers as a pytree of arrays with definite types."""

    def convert(leaf: Any) -> jax.Array:
        try:
            array = jnp.asarray(leaf)
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be made of numbers and arrays, not {leaf!r}.") from None
        return array if is_key(array) else array.astype(array.dtype)

    mind_units(name, tree)
    if not jax.tree.leaves(tree):
        raise TypeError(f"{name} must hold at least one number, not {tree!r}.")
    return jax.tree.map(convert, tree)


def readings_of(tree: Any) -> list[Any]:
    """`tree`, then with its lists and tuples of numbers as arrays, then likewise below its root."""

    def shape_of(node: Any) -> tuple[int, ...] | None:
        if type(node) not in (list, tuple):
            return () if getattr(node, "shape", None) == () and not is_key(node) else None
        shapes = set(map(shape_of, node))
        return (
            (len(node), *shape)
            if len(shapes) == 1 and (shape := shapes.pop()) is not None
            else None
        )

    def joined(keep_root: bool) -> Any:
        def is_array(node: Any) -> bool:
            return shape_of(node) is not None and not (keep_root and node is tree)

        return jax.tree.map(jnp.asarray, tree, is_leaf=is_array)

    readings = tree, joined(False), joined(True)
    return list({jax.tree.structure(reading): reading for reading in readings}.values())


def like(name: str, new: Any, old: Any) -> Any:
    """What `name` returned, which must have the structure and the shapes of `old`."""
    new = as_arrays(f"The result of {name}", new)
    expected: Any = jax.tree.structure(old)
    if jax.tree.structure(new) != expected:
        raise TypeError(
            f"{name} must keep the structure of the state: it turned "
            f"{expected} into {jax.tree.structure(new)}."
        )

    def convert(after: jax.Array, before: jax.Array) -> jax.Array:
        if after.shape != before.shape:
            raise ValueError(
                f"{name} must keep the shape of the state: it turned {before.shape} "
                f"into {after.shape}."
            )
        if is_key(after) or is_key(before):
            if after.dtype != before.dtype:
                raise TypeError(f"{name} turned {before.dtype} into {after.dtype} in the state.")
            return after
        if after.dtype.kind != before.dtype.kind and not jnp.issubdtype(before.dtype, jnp.inexact):
            raise TypeError(
                f"{name} must keep the type of the state: it turned {before.dtype} into "
                f"{after.dtype}. Give the starting value that type (1.0 rather than 1)."
            )
        return after.astype(before.dtype)

    return jax.tree.map(convert, new, old)
