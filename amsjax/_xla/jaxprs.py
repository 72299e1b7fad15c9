"""Reading and running a traced program: its identity, its cost and the primitives it uses."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

# Primitives that only wrap another program.
CALLS = frozenset(
    {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
)
_OUTSIDE_CODE = frozenset({"pure_callback", "io_callback", "buffer_callback", "ffi_call"})
_HASHES = frozenset({"random_bits", "random_split", "random_fold_in"})
_OPERATIONS_PER_HASH = 100
_LARGEST_INDEX_CONSTANT = 4096
_ASSUMED_TRIPS = 8  # of a while loop, whose length nobody knows


def opened(program: Any) -> tuple[Any, list[Any]]:
    """The equations and the constants of a jaxpr, closed or not."""
    return getattr(program, "jaxpr", program), list(getattr(program, "consts", ()))


def is_key(value: Any) -> bool:
    """Whether an array, or the description of one, holds typed random keys."""
    return jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)


def literal_value(literal: Any) -> Any:
    """A NumPy array, unless it is a key."""
    return literal.val if is_key(literal.aval) else np.asarray(literal.val, literal.aval.dtype)


def shape_of(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def run(program: Any, *arguments: Any) -> list[Any]:
    """Apply a jaxpr as JAX would."""
    return jax.core.eval_jaxpr(*opened(program), *arguments)


def bind(equation: Any, operands: Sequence[Any], **changes: Any) -> list[Any]:
    """Apply one equation to other operands, under the settings with which it was traced."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changes))
    return list(results) if primitive.multiple_results else [results]


def interpret(
    jaxpr: Any,
    inputs: Sequence[Any],
    apply: Callable[[Any, list[Any]], Sequence[Any]],
    read_literal: Callable[[Any], Any],
) -> list[Any]:
    """Go through a jaxpr with `apply(equation, operands)`. `inputs` begin with its constants."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return read_literal(atom) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = apply(equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def is_program(value: Any) -> bool:
    return hasattr(value, "eqns")


def inner_programs(equation: Any) -> list[Any]:
    """The jaxprs among the parameters of an equation."""
    values = (v for p in equation.params.values() for v in (p if isinstance(p, tuple) else (p,)))
    return [value for value in values if is_program(value)]


def all_equations(program: Any) -> Iterator[Any]:
    """Every equation, nested ones included."""
    for equation in program.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from all_equations(inner)


def _within(equation: Any) -> Iterator[Any]:
    yield equation
    for inner in inner_programs(equation):
        yield from all_equations(inner)


def primitives_within(equation: Any) -> set[str]:
    """Its own primitive and those of the programs inside it."""
    return {inner.primitive.name for inner in _within(equation)}


def leaves_the_program(equation: Any) -> bool:
    """Whether this very equation prints or calls outside code."""
    name = equation.primitive.name
    return name in _OUTSIDE_CODE or name.startswith("debug_")


def must_wait_its_turn(equation: Any) -> bool:
    """Whether running it early, or in a branch that is not taken, might hang or be noticed."""
    return any(
        inner.primitive.name in ("while", "platform_index") or leaves_the_program(inner)
        for inner in _within(equation)
    )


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
        elif name == "lanes_last":
            total += equation.params["function"].operations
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
    if is_key(array):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    array = np.asarray(array)
    return array.shape, str(array.dtype), array.tobytes()


def _parameter(value: Any) -> Hashable:
    if is_program(value):
        return structure(value)
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    if isinstance(value, np.ndarray | jax.Array):
        return contents(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return value
