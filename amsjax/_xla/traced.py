"""A user's function, traced once and ready to be mapped over lanes.

Compiled loops are cached by what a function computes, never by which Python object it is. So a
problem built afresh compiles nothing, and a global that changed since the last call is noticed.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._xla import agreement, components, fingerprint, jaxprs, settings
from amsjax._xla.branches import with_guards_kept
from amsjax._xla.editing import owning_its_data
from amsjax._xla.kernels import written_for
from amsjax._xla.scatters import without_scatters
from amsjax._xla.streamlining import streamlined

Arrays = tuple[Array, ...]

# Beyond this many operations, a program of scalars takes seconds to compile and gains little.
_MOST_OPERATIONS_TO_SPLIT = 1500
_FIT_FOR_ONE_KERNEL = components.ELEMENTWISE | {
    *("broadcast_in_dim", "concatenate", "dynamic_slice", "gather", "iota", "jit", "reshape"),
    *("slice", "squeeze", "stack", "argmax", "argmin", "cumsum", "scan", "while"),
    *("reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"),
    *("random_bits", "random_wrap", "optimization_barrier", "xla_metadata_value", "perceptron"),
}
_FIT_FOR_ONE_LANE = (
    _FIT_FOR_ONE_KERNEL
    | jaxprs.CALLS
    | {
        *("cond", "dynamic_update_slice", "pad", "rev", "split", "transpose", "tile", "unstack"),
        *("complex", "real", "imag", "random_unwrap"),
    }
)


class Program:
    """A jaxpr that is equal to any other of the same structure. Its operands come first."""

    def __init__(self, jaxpr: Any, n_operands: int, source: fingerprint.Source) -> None:
        self.jaxpr, self.source = owning_its_data(jaxpr), source
        self.n_operands = n_operands
        self.structure = (
            jaxprs.structure(jaxpr),
            n_operands,
            fingerprint.layouts(jaxpr),
            settings.meaning(),
        )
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
        guards_a_loop = {"cond", "while"} <= self.primitives
        return jaxprs.run(with_guards_kept(self.jaxpr) if guards_a_loop else self.jaxpr, *arrays)


@functools.lru_cache(maxsize=256)
def _over_components(program: Program, insists: bool = False) -> Program:
    """The same program, taking and returning scalars where it took and returned arrays."""
    if program.is_small or insists:
        # The rewrite is only for speed. A fault of the program's own shows again without it.
        with contextlib.suppress(Exception), settings.permissive():
            rewritten = _taking_scalars(program, components.evaluate)
            if agreement.agree(program.jaxpr, rewritten.jaxpr, program.n_operands):
                return rewritten
    return _taking_scalars(program, _evaluate_whole)


@functools.lru_cache(maxsize=256)
def _streamlined(program: Program, is_alone: bool) -> Program:
    with settings.permissive(), written_for(cpu=True):
        quicker = Program(streamlined(program.jaxpr), program.n_operands, program.source)
        if is_alone and quicker.primitives - _FIT_FOR_ONE_LANE <= {"scatter", "scatter-add"}:
            return Program(without_scatters(quicker.jaxpr), program.n_operands, program.source)
        return quicker


def _evaluate_whole(jaxpr: Any, values: Sequence[Any]) -> list[Any]:
    dtypes = [aval.dtype for aval in jaxpr.in_avals]
    results = jaxprs.run(jaxpr, *map(components.whole, values, dtypes))
    return list(map(jnp.asarray, results))  # a constant comes back as a Python number


def _taking_scalars(program: Program, evaluate: Callable[..., list[Any]]) -> Program:
    operands = program.jaxpr.in_avals[: program.n_operands]
    inputs, outputs = program.jaxpr.in_avals[program.n_operands :], program.jaxpr.out_avals

    def rewritten(*flat: Any) -> list[Any]:
        values, scalars = list(flat[: len(operands)]), iter(flat[len(operands) :])
        for aval in inputs:
            values.append(components.boxed([next(scalars) for _ in range(aval.size)], aval.shape))
        return [
            jnp.asarray(scalar, aval.dtype)
            for result, aval in zip(evaluate(program.jaxpr, values), outputs, strict=True)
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
        program = self.program
        if self.calls_host and jax.enable_x64.value and jax.default_backend() == "cpu":
            # `pure_callback` would go by the setting of XLA's thread, and narrow to 32 bits.
            program = _streamlined(program, False)
        if len(arrays[0]) > 1 or self.calls_host:
            return tuple(jax.vmap(functools.partial(program, *self.operands))(*arrays))
        # Without vmap, a branch stays a branch and an update of one entry stays in place.
        # Within a jit, constants stay where XLA can fold them, however deep the loops around it.
        results = jax.jit(program.__call__)(*self.operands, *(a[0] for a in arrays))
        return tuple(result[None] for result in results)

    def over_components(self, insists: bool = False) -> "Traced":
        """The same function with each argument and result replaced by its entries, in C order.

        `insists` has it rewritten within, although it is not small.
        """
        return Traced(self.operands, _over_components(self.program, insists))

    def streamlined(self, is_alone: bool) -> "Traced":
        """The same function of whole arrays, in the form that is quickest on a CPU.

        `is_alone` says that it will be applied to one lane at a time.
        """
        return Traced(self.operands, _streamlined(self.program, is_alone))

    @property
    def fits_one_kernel(self) -> bool:
        """Whether `as_one_kernel` can compile it once it is mapped over lanes."""
        return self.program.primitives <= _FIT_FOR_ONE_KERNEL

    @property
    def fits_one_kernel_alone(self) -> bool:
        """Likewise, if it is applied to a single lane."""
        return self.program.primitives <= _FIT_FOR_ONE_LANE

    @property
    def calls_host(self) -> bool:
        """Whether it calls Python while it runs."""
        return not self.program.primitives.isdisjoint(
            {"pure_callback", "io_callback", "buffer_callback"}
        )


def trace(function: Callable[..., Any], parameters: Any, *shapes: Any) -> Traced:
    """Trace `function(parameters, *arguments)`, for pytrees of arguments like `shapes`.

    The result takes and returns flat leaves. The floats and arrays in `parameters`, and the
    arrays that `function` closes over, become operands: new values need no new compilation.
    If a function among the parameters needs the values of its own numbers, as for an `if`, they
    become constants instead, as they would be if `jax.jit` closed over it.
    """
    *hopeful, last = _choices_of_operands(parameters)
    for varies in hopeful:
        with contextlib.suppress(Exception):  # if the tracers were not the cause, it comes again
            return _trace(function, parameters, varies, shapes)
    return _trace(function, parameters, last, shapes)


def _choices_of_operands(parameters: Any) -> list[tuple[bool, ...]]:
    """Which leaves vary: all numbers, or less the functions' floats, or less their arrays too."""
    nodes = jax.tree.leaves(parameters, is_leaf=callable)
    leaves = [(leaf, callable(node)) for node in nodes for leaf in jax.tree.leaves(node)]
    arrays = np.ndarray | Array
    numbers = float | np.floating | arrays
    choices = (
        tuple(isinstance(leaf, kinds if in_function else numbers) for leaf, in_function in leaves)
        for kinds in (numbers, arrays, jax.core.Tracer)
    )
    return list(dict.fromkeys(choices))


def _trace(
    function: Callable[..., Any], parameters: Any, varies: Sequence[bool], shapes: Any
) -> Traced:
    leaves, tree = jax.tree.flatten(parameters)
    numbers = [leaf for leaf, varying in zip(leaves, varies, strict=True) if varying]

    def with_numbers(numbers: Sequence[Any], *arguments: Any) -> Any:
        supply = iter(numbers)
        filled = [next(supply) if v else leaf for leaf, v in zip(leaves, varies, strict=True)]
        fingerprint.note_parameters(leaves, filled)
        return function(jax.tree.unflatten(tree, filled), *arguments)

    with fingerprint.recording() as source:
        jaxpr, consts = jaxprs.opened(jax.make_jaxpr(with_numbers)(numbers, *shapes))
    values = [const for const in consts if not jaxprs.is_index_constant(const)] + numbers
    # Keys travel as their words, so that an operand is always a plain array.
    generators = [jax.random.key_impl(v) if jaxprs.is_key(v) else None for v in values]
    values = [jax.random.key_data(v) if jaxprs.is_key(v) else v for v in values]

    def closed(operands: Sequence[Any], *arrays: Any) -> Any:
        supply = (
            operand if generator is None else jax.random.wrap_key_data(operand, impl=generator)
            for operand, generator in zip(operands, generators, strict=True)
        )
        filled = [const if jaxprs.is_index_constant(const) else next(supply) for const in consts]
        return jax.core.eval_jaxpr(jaxpr, filled, *supply, *arrays)

    program = jax.make_jaxpr(closed)(values, *jax.tree.leaves(shapes))
    operands = tuple(map(_as_operand, values, program.in_avals))
    return Traced(operands, Program(program, len(operands), source))


def _as_operand(value: Any, aval: Any) -> Any:
    """Host numbers stay on the host, as converting each on the device would compile."""
    return value if isinstance(value, Array) else np.array(value, aval.dtype)
