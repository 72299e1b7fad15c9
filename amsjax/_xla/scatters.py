"""Small scatters in forms that a single kernel can hold.

The gradient of `x[index]` is a scatter-add. Where the indices are constants, each entry gathers
its own terms. Otherwise a loop adds them one by one, at a speed that swings with the addresses.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._xla import jaxprs, numpy_rules
from amsjax._xla.editing import with_replacements
from amsjax._xla.kernels import computed_once, take

_LARGEST_SCATTER = 2**12
_MOST_PADDING = 4  # times the terms, where some entries have far more than others


def without_scatters(program: Any) -> Any:
    """The same function, as far as its scatters are small."""
    fixed: dict[int, Any] = {}
    _find_fixed_indices(program, [None] * len(program.in_avals), fixed)

    def replace(equation: Any) -> Callable[..., Sequence[Any]] | None:
        if equation.primitive.name not in ("scatter", "scatter-add"):
            return None
        target, _, updates = (atom.aval for atom in equation.invars)
        is_small = 0 < target.size <= _LARGEST_SCATTER and 0 < updates.size <= _LARGEST_SCATTER
        if not is_small or jaxprs.is_key(target):
            return None
        if (where := fixed.get(id(equation))) is None:
            return functools.partial(_looped, equation)
        return functools.partial(_gathered, equation, where)

    return with_replacements(program, replace)


def _find_fixed_indices(program: Any, inputs: list[Any], fixed: dict[int, Any]) -> list[Any]:
    """Note the indices of each scatter-add. None stands for a value that is not a constant."""

    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        name, inner = equation.primitive.name, jaxprs.inner_programs(equation)
        if name in jaxprs.CALLS:
            return _find_fixed_indices(inner[0], operands, fixed)
        if name == "scan":
            n_fixed = equation.params.get("num_consts", 0)
            varying = [None] * (len(operands) - n_fixed)
            _find_fixed_indices(inner[0], [*operands[:n_fixed], *varying], fixed)
        elif name == "scatter-add":  # one program may be called with several sets of indices
            is_same = np.array_equal(fixed.get(id(equation), operands[1]), operands[1])
            fixed[id(equation)] = operands[1] if is_same else None
        elif name == "iota":
            shape, axis = equation.params["shape"], equation.params["dimension"]
            return [np.indices(shape, equation.params["dtype"])[axis]] if shape else [None]
        elif numpy_rules.has_rule(equation) and all(x is not None for x in operands):
            is_exact = equation.outvars[0].aval.dtype.kind in "biu" and name not in ("div", "rem")
            if is_exact:
                return [numpy_rules.apply(equation, [x[None] for x in operands])[0]]
        return [None] * len(equation.outvars)

    def known(value: Any) -> Any:
        return np.asarray(value) if jaxprs.is_index_constant(value) else None

    jaxpr, consts = jaxprs.opened(program)
    values = [*map(known, consts), *inputs]
    return jaxprs.interpret(jaxpr, values, apply, lambda x: known(jaxprs.literal_value(x)))


def _landings(equation: Any, where: Any) -> Array:
    """For each update, 1 more than the entry where it lands, or 0 if it is dropped."""
    target, _, updates = (atom.aval for atom in equation.invars)

    def added(updates: Array) -> Array:
        numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
        zeros = jnp.zeros(target.shape, jnp.float32)
        return lax.scatter_add(zeros, where, updates, numbers, mode=mode)

    serials = np.arange(1, target.size + 1, dtype=np.float32).reshape(target.shape)
    shape = jax.ShapeDtypeStruct(updates.shape, np.float32)
    return jax.linear_transpose(added, shape)(serials)[0].astype(jnp.int32).ravel()


def _gathered(equation: Any, where: np.ndarray, target: Array, _: Array, updates: Array) -> Any:
    with jax.ensure_compile_time_eval():
        landing = np.asarray(jax.jit(functools.partial(_landings, equation))(where)) - 1
    terms = np.argsort(landing, kind="stable")[np.sum(landing < 0) :]
    entries = landing[terms]
    rank = np.arange(len(terms)) - np.searchsorted(entries, entries)
    if not len(terms) or (rank.max() + 1) * target.size > _MOST_PADDING * updates.size:
        return _looped(equation, target, jnp.asarray(where), updates)
    table = np.full((rank.max() + 1, target.size), updates.size, np.uint32)
    table[rank, entries] = terms
    padded = computed_once(jnp.pad(updates.ravel(), (0, 1)))
    sums = computed_once(take(padded, jnp.asarray(table))).sum(axis=0, dtype=target.dtype)
    return [target + sums.reshape(target.shape)]


def _looped(equation: Any, target: Array, where: Array, updates: Array) -> list[Array]:
    rows, values = computed_once((_landings(equation, where), updates.ravel()))

    def write(i: Array, flat: Array) -> Array:
        row, value = take((rows, values), i)
        if equation.primitive.name == "scatter-add":
            value += take(flat, row)
        return lax.dynamic_update_slice(flat, value[None], [row], allow_negative_indices=False)

    flat = lax.fori_loop(
        jnp.int32(0), jnp.int32(updates.size), write, jnp.pad(target.ravel(), (1, 0))
    )
    return [flat[1:].reshape(target.shape)]
