"""A user's function, traced once and ready to be mapped over lanes.

Compiled loops are cached by what a function computes, never by which Python object it is. So a
problem built afresh compiles nothing, and a global that changed since the last call is noticed.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._xla import components, fingerprint, jaxprs

Arrays = tuple[Array, ...]

# Beyond this many operations, a program of scalars takes seconds to compile and gains little.
_MOST_OPERATIONS_TO_SPLIT = 1500
_FIT_FOR_ONE_KERNEL = components.ELEMENTWISE | {
    *("broadcast_in_dim", "concatenate", "dynamic_slice", "gather", "iota", "jit", "reshape"),
    *("slice", "squeeze", "stack", "argmax", "argmin", "cumsum", "scan", "while"),
    *("reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"),
    *("random_bits", "random_wrap"),
}


class Program:
    """A jaxpr that is equal to any other of the same structure. Its operands come first."""

    def __init__(self, jaxpr: Any, n_operands: int, source: fingerprint.Source) -> None:
        self.jaxpr, self.source = jaxpr, source
        self.n_operands = n_operands
        self.structure = jaxprs.structure(jaxpr), n_operands
        self.operations = jaxprs.operation_count(jaxpr)
        self.primitives = {equation.primitive.name for equation in jaxprs.all_equations(jaxpr)}
        self._hash = hash(self.structure)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.structure == other.structure

    @property
    def is_small(self) -> bool:
        """Whether rewriting it over scalar components pays."""
        return self.operations <= _MOST_OPERATIONS_TO_SPLIT

    def __call__(self, *arrays: Any) -> list[Array]:
        jaxpr, consts = jaxprs.opened(self.jaxpr)
        return jax.core.eval_jaxpr(jaxpr, consts, *arrays)


@functools.lru_cache(maxsize=256)
def _over_components(program: Program) -> Program:
    """The same program, taking and returning scalars where it took and returned arrays."""
    operands = program.jaxpr.in_avals[: program.n_operands]
    inputs, outputs = program.jaxpr.in_avals[program.n_operands :], program.jaxpr.out_avals

    def rewritten(*flat: Any) -> list[Any]:
        values, scalars = list(flat[: len(operands)]), iter(flat[len(operands) :])
        for aval in inputs:
            values.append(components.boxed([next(scalars) for _ in range(aval.size)], aval.shape))
        if program.is_small:
            results = components.evaluate(program.jaxpr, values)
        else:
            dtypes = [aval.dtype for aval in program.jaxpr.in_avals]
            results = program(*map(components.whole, values, dtypes))
        return [
            jnp.asarray(scalar, aval.dtype)
            for result, aval in zip(results, outputs, strict=True)
            for scalar in components.parts(result).flat
        ]

    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in operands]
    shapes += [jax.ShapeDtypeStruct((), aval.dtype) for aval in inputs for _ in range(aval.size)]
    return Program(jax.make_jaxpr(rewritten)(*shapes), len(operands), program.source)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function from arrays to arrays, with the numbers it closes over as pytree leaves."""

    operands: Arrays
    program: Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *arrays: Array) -> Arrays:
        """Apply the function along the leading axis of each array."""
        return tuple(jax.vmap(functools.partial(self.program, *self.operands))(*arrays))

    def over_components(self) -> "Traced":
        """The same function with each argument and result replaced by its entries, in C order."""
        return Traced(self.operands, _over_components(self.program))

    @property
    def fits_one_kernel(self) -> bool:
        """Whether `as_one_kernel` can compile it once it is mapped over lanes."""
        return self.program.primitives <= _FIT_FOR_ONE_KERNEL

    @property
    def calls_host(self) -> bool:
        """Whether it calls Python while it runs."""
        return not self.program.primitives.isdisjoint({"pure_callback", "io_callback"})


def trace(function: Callable[..., Any], parameters: Any, *shapes: Any) -> Traced:
    """Trace `function(parameters, *arguments)`, for pytrees of arguments like `shapes`.

    The result takes and returns flat leaves. The floats and arrays in `parameters`, and the
    arrays that `function` closes over, become operands: new values need no new compilation.
    """
    leaves, tree = jax.tree.flatten(parameters)
    varies = [isinstance(leaf, float | np.ndarray | np.floating | Array) for leaf in leaves]
    numbers = [leaf for leaf, varying in zip(leaves, varies, strict=True) if varying]

    def with_numbers(numbers: Sequence[Any], *arguments: Any) -> Any:
        supply = iter(numbers)
        filled = [next(supply) if v else leaf for leaf, v in zip(leaves, varies, strict=True)]
        return function(jax.tree.unflatten(tree, filled), *arguments)

    with fingerprint.recording() as source:
        jaxpr, consts = jaxprs.opened(jax.make_jaxpr(with_numbers)(numbers, *shapes))
    if fixed := [leaf for leaf in leaves if isinstance(leaf, int | np.integer | np.bool_)]:
        source.numbers.add(fingerprint.digest(*map(int, fixed)))
    hoisted = [const for const in consts if not jaxprs.is_index_constant(const)]

    def closed(hoisted: Sequence[Any], *arrays: Any) -> Any:
        supply = iter(hoisted)
        filled = [const if jaxprs.is_index_constant(const) else next(supply) for const in consts]
        return jax.core.eval_jaxpr(jaxpr, filled, *arrays)

    inputs = [*numbers, *jax.tree.leaves(shapes)]
    program = jax.make_jaxpr(closed)(hoisted, *inputs)
    operands = tuple(
        _as_operand(value, aval)
        for value, aval in zip([*hoisted, *numbers], program.in_avals, strict=False)
    )
    return Traced(operands, Program(program, len(operands), source))


def _as_operand(value: Any, aval: Any) -> Any:
    """Host numbers stay on the host, as converting each on the device would compile."""
    return value if isinstance(value, Array) else np.asarray(value, aval.dtype)
