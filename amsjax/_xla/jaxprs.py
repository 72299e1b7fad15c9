"""Reading a traced program: its identity, its cost and the primitives it uses."""

import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

# Primitives that only wrap another program.
CALLS = frozenset(
    {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
)
_HASHES = frozenset({"random_bits", "random_split", "random_fold_in"})
_OPERATIONS_PER_HASH = 100
_LARGEST_INDEX_CONSTANT = 4096
_ASSUMED_TRIPS = 8  # of a while loop, whose length nobody knows


def opened(program: Any) -> tuple[Any, list[Any]]:
    """The equations and the constants of a jaxpr, closed or not."""
    return getattr(program, "jaxpr", program), list(getattr(program, "consts", ()))


def literal_value(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)


def _is_program(value: Any) -> bool:
    return hasattr(value, "eqns")


def inner_programs(equation: Any) -> list[Any]:
    """The jaxprs among the parameters of an equation."""
    values = (v for p in equation.params.values() for v in (p if isinstance(p, tuple) else (p,)))
    return [value for value in values if _is_program(value)]


def all_equations(program: Any) -> Iterator[Any]:
    """Every equation, nested ones included."""
    for equation in program.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from all_equations(inner)


def operation_count(program: Any) -> int:
    """Roughly how many scalar operations one call takes."""
    total = 0
    for equation in program.eqns:
        name = equation.primitive.name
        size = max((math.prod(out.aval.shape) for out in equation.outvars), default=0)
        if inner := inner_programs(equation):
            trips = _ASSUMED_TRIPS if name == "while" else equation.params.get("length", 1)
            total += trips * sum(map(operation_count, inner))
        elif name == "dot_general":
            (contracted, _), _ = equation.params["dimension_numbers"]
            total += 2 * size * math.prod(equation.invars[0].aval.shape[i] for i in contracted)
        elif name in _HASHES:
            total += _OPERATIONS_PER_HASH * size
        elif name.startswith(("reduce", "arg")):
            total += math.prod(equation.invars[0].aval.shape)
        else:
            total += size
    return total


def is_index_constant(const: Any) -> bool:
    """Indices stay inside a program, where they can be resolved; other constants are inputs."""
    return (
        not isinstance(const, jax.core.Tracer)
        and (jax.dtypes.issubdtype(const.dtype, np.integer) or const.dtype == bool)
        and math.prod(const.shape) <= _LARGEST_INDEX_CONSTANT
    )


def structure(program: Any, counts: Callable[[Any], bool] = lambda const: True) -> Hashable:
    """A value that is equal for two jaxprs only if they compute the same thing.

    It holds the values of the constants for which `counts` holds.
    """
    jaxpr, consts = opened(program)
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return contents(literal_value(atom))
        return numbers.setdefault(atom, len(numbers))

    def describe(equation: Any) -> Hashable:
        if equation.primitive.name in CALLS:  # their other parameters are fresh at every trace
            params = _parameter(tuple(inner_programs(equation)))
        else:
            params = _parameter(tuple(sorted(equation.params.items())))
        return equation.primitive.name, params, tuple(map(name, equation.invars + equation.outvars))

    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return (
        tuple((name(var), var.aval.shape, str(var.aval.dtype)) for var in inputs),
        tuple(map(contents, filter(counts, consts))),
        tuple(map(describe, jaxpr.eqns)),
        tuple(map(name, jaxpr.outvars)),
    )


def contents(array: Any) -> tuple[tuple[int, ...], str, bytes]:
    if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    return array.shape, str(array.dtype), array.tobytes()


def _parameter(value: Any) -> Hashable:
    if _is_program(value):
        return structure(value)
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    if isinstance(value, np.ndarray | jax.Array):
        return contents(value)
    return value if isinstance(value, Hashable) else object()
