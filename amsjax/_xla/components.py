"""Rewrite a function of small arrays as a function of their scalar components.

Mapped over lanes, a state of shape [2] becomes an array [lanes, 2], and XLA:CPU then vectorises
along the wrong axis or not at all. With one [lanes] array per component, every operation is a
plain vector loop however the user wrote it. So this module interprets a jaxpr over NumPy arrays
of traced scalars: indexing and reshaping happen here and vanish from the program. An equation
that has no rule is applied to reassembled arrays, which is slower and just as right.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from amsjax._xla import jaxprs
from amsjax._xla.jaxprs import bind, is_key
from amsjax._xla.kernels import computed_once
from amsjax._xla.settings import has_usual_threefry
from amsjax._xla.special import erf_inv
from amsjax._xla.threefry import threefry

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type cbrt ceil
    clamp convert_element_type copy cos cosh div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    integer_pow is_finite le log log1p logistic lt max min mul ne neg nextafter not or pow rem
    round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt
    square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
# Primitives that only move entries, with the operands that hold entries (others hold indices).
_MOVES: dict[str, Sequence[int] | None] = {
    **dict.fromkeys(["broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice"]),
    **dict.fromkeys(["split", "squeeze", "stack", "tile", "transpose", "unstack"]),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "gather": (0,),
    "scatter": (0, 2),
}
_COMBINERS: dict[str, Callable[[Any, Any], Any]] = {
    "sum": lax.add,
    "prod": lax.mul,
    "max": lax.max,
    "min": lax.min,
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
}
_LARGEST_SPLIT = 256  # entries; a larger array, such as a lookup table, stays whole

# A value is a known constant (a NumPy array), its parts (an object array) or a whole tracer.
Value = Any


class _Key(NamedTuple):
    """One threefry key among the parts of an array."""

    first: Any
    second: Any


def boxed(scalars: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    """The parts of an array of this shape."""
    box = np.empty(len(scalars), object)
    for i, scalar in enumerate(scalars):
        box[i] = scalar
    return box.reshape(shape)


def _is_split(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _is_known(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype != object


def parts(value: Value) -> np.ndarray:
    """`value` as an object array of scalars."""
    if _is_split(value):
        return value
    if is_key(value):
        return _wrap_keys(parts(jax.random.key_data(value)))
    if value.ndim == 0:
        return boxed([value[()] if _is_known(value) else value], ())
    return boxed([value[index] for index in np.ndindex(value.shape)], value.shape)


def whole(value: Value, dtype: Any) -> Any:
    """`value` as one array."""
    if not _is_split(value):
        return value
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(whole(_unwrap_keys(value), np.uint32), impl="threefry2x32")
    if value.ndim == 0:
        return value[()]
    if value.size == 0:
        return np.zeros(value.shape, dtype)
    return jnp.stack(list(value.flat)).reshape(value.shape)


def evaluate(program: Any, arguments: Sequence[Value]) -> list[Value]:
    """Interpret a jaxpr, splitting arrays wherever there is a rule for it."""
    jaxpr, consts = jaxprs.opened(program)
    return jaxprs.interpret(
        jaxpr, [*map(_constant, consts), *arguments], _apply, jaxprs.literal_value
    )


def _constant(value: Any) -> Value:
    unknown = isinstance(value, jax.core.Tracer) or is_key(value)
    return value if unknown else np.asarray(value)


def _apply(equation: Any, operands: list[Value]) -> list[Value]:
    name = equation.primitive.name
    if name in jaxprs.CALLS:
        return evaluate(jaxprs.inner_programs(equation)[0], operands)
    avals = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if not equation.effects and all(map(_can_split, avals)) and not _must_stay_whole(equation):
        counts_only = all(
            jnp.issubdtype(aval.dtype, jnp.integer) or aval.dtype == bool for aval in avals
        )
        if counts_only and all(map(_is_known, operands)):  # index arithmetic, needed by _move
            return _compute_now(equation, operands)
        rule = _RULES.get(name)
        if rule and (results := rule(equation, operands)) is not None:
            return results
    arrays = [whole(v, atom.aval.dtype) for v, atom in zip(operands, equation.invars, strict=True)]
    return bind(equation, arrays)


def _can_split(aval: Any) -> bool:
    other_generator = is_key(aval) and str(aval.dtype) != "key<fry>"
    return 0 < math.prod(aval.shape) <= _LARGEST_SPLIT and not other_generator


def _must_stay_whole(equation: Any) -> bool:
    name = equation.primitive.name
    if name in ("random_bits", "random_split"):
        return not has_usual_threefry(equation) or len(equation.outvars) > 1
    if name in ("dot_general", "reduce_sum", "reduce_prod", "scatter-add"):
        dtype = equation.outvars[0].aval.dtype  # XLA accumulates narrow floats in wider ones
        return jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4
    return jaxprs.must_wait_its_turn(equation)


def _compute_now(equation: Any, operands: Sequence[Any], **changes: Any) -> list[np.ndarray]:
    with jax.ensure_compile_time_eval():
        return [np.asarray(result) for result in bind(equation, operands, **changes)]


def _elementwise(equation: Any, operands: list[Value]) -> list[Value] | None:
    shape = equation.outvars[0].aval.shape
    if np.broadcast_shapes(*(operand.shape for operand in operands)) != shape:
        return None  # a bitcast between widths
    if any(is_key(atom.aval) for atom in equation.invars):
        return None
    columns = [np.broadcast_to(parts(operand), shape).flat for operand in operands]
    return [boxed([bind(equation, row)[0] for row in zip(*columns, strict=True)], shape)]


def _move(equation: Any, operands: list[Value]) -> list[Value] | None:
    """Apply the primitive to the entries' serial numbers, to learn where each one goes."""
    holders = _MOVES[equation.primitive.name] or range(len(operands))
    if not all(_is_known(operand) for i, operand in enumerate(operands) if i not in holders):
        return None
    if equation.params.get("update_jaxpr") is not None:
        return None
    entries: list[Any] = []
    numbered = list(operands)
    for i in holders:
        serials = np.arange(operands[i].size, dtype=np.int32) + np.int32(len(entries))
        numbered[i] = serials.reshape(operands[i].shape)
        entries.extend(parts(operands[i]).flat)
    changes = {"fill_value": -1} if "fill_value" in equation.params else {}
    moved = _compute_now(equation, numbered, **changes)
    if any((serials < 0).any() for serials in moved):
        return None
    return [boxed([entries[i] for i in serials.flat], serials.shape) for serials in moved]


def _scatter_add(equation: Any, operands: list[Value]) -> list[Value] | None:
    """The gradient of indexing. Scattering one update at a time shows where each one lands."""
    target, where, updates = operands
    if not _is_known(where):
        return None
    dtype = equation.outvars[0].aval.dtype
    one_each = np.eye(updates.size, dtype=dtype).reshape(updates.size, *updates.shape)
    with jax.ensure_compile_time_eval():
        scatter = jax.vmap(lambda one: bind(equation, [np.zeros(target.shape, dtype), where, one]))
        landed = np.asarray(scatter(one_each)[0]).reshape(updates.size, -1)
    sums, terms = list(parts(target).flat), list(parts(updates).flat)
    for term, position in zip(*np.nonzero(landed), strict=True):
        sums[position] = lax.add(sums[position], terms[term])
    return [boxed(sums, target.shape)]


def _reduce(equation: Any, operands: list[Value]) -> list[Value]:
    combine = _COMBINERS[equation.primitive.name.removeprefix("reduce_")]
    axes, shape = equation.params["axes"], equation.outvars[0].aval.shape
    rows = np.moveaxis(parts(operands[0]), axes, range(-len(axes), 0)).reshape(math.prod(shape), -1)
    return [boxed([functools.reduce(combine, row) for row in rows], shape)]


def _dot(equation: Any, operands: list[Value]) -> list[Value] | None:
    result = equation.outvars[0].aval
    if result.dtype == bool or any(atom.aval.dtype != result.dtype for atom in equation.invars):
        return None

    def as_rows(value: Value, contracted: Sequence[int], batch: Sequence[int]) -> np.ndarray:
        free = [axis for axis in range(value.ndim) if axis not in (*contracted, *batch)]
        sizes = [math.prod(value.shape[a] for a in axes) for axes in (batch, free, contracted)]
        return parts(value).transpose(*batch, *free, *contracted).reshape(sizes)

    left, right = map(as_rows, operands, *equation.params["dimension_numbers"])
    sums = [
        functools.reduce(lax.add, map(lax.mul, row, column))
        for rows, columns in zip(left, right, strict=True)
        for row in rows
        for column in columns
    ]
    return [boxed(sums, result.shape)]


def _cond(equation: Any, operands: list[Value]) -> list[Value] | None:
    """Over lanes every branch runs anyway, so run them all and choose."""
    if any(is_key(out.aval) for out in equation.outvars) or equation.params.get(
        "branches_platforms"
    ):
        return None
    index = parts(operands[0])[()]
    branches = [evaluate(branch, operands[1:]) for branch in equation.params["branches"]]
    return [
        boxed(
            [
                lax.select_n(index, *row)
                for row in zip(*(parts(c).flat for c in cases), strict=True)
            ],
            cases[0].shape,
        )
        for cases in zip(*branches, strict=True)
    ]


def _erf_inv(equation: Any, operands: list[Value]) -> list[Value] | None:
    if equation.outvars[0].aval.dtype != np.float32:
        return _elementwise(equation, operands)
    return [boxed([erf_inv(x) for x in parts(operands[0]).flat], operands[0].shape)]


def _barrier(equation: Any, operands: list[Value]) -> list[Value] | None:
    """Each entry is stored, or XLA would compute it again for each of its readers."""
    if any(is_key(atom.aval) for atom in equation.invars):
        return None
    stored = computed_once([list(map(jnp.asarray, parts(operand).flat)) for operand in operands])
    return [boxed(entries, o.shape) for entries, o in zip(stored, operands, strict=True)]


def _wrap_keys(words: np.ndarray) -> np.ndarray:
    return boxed([_Key(*pair) for pair in words.reshape(-1, 2)], words.shape[:-1])


def _unwrap_keys(keys: np.ndarray) -> np.ndarray:
    return boxed([word for key in keys.flat for word in key], (*keys.shape, 2))


def _hash_positions(equation: Any, keys: Value) -> list[_Key]:
    """What `jax.random` derives from each key: the hashes of 0, 1, 2, ..."""
    positions = range(math.prod(equation.params["shape"]))
    return [_Key(*threefry(key, 0, i)) for key in parts(keys).flat for i in positions]


def _random_split(equation: Any, operands: list[Value]) -> list[Value]:
    return [boxed(_hash_positions(equation, operands[0]), equation.outvars[0].aval.shape)]


def _random_bits(equation: Any, operands: list[Value]) -> list[Value]:
    result = equation.outvars[0].aval

    def bits(words: _Key) -> Any:
        first, second = (word.astype(result.dtype) for word in words)
        return first << np.uint64(32) | second if result.dtype == np.uint64 else first ^ second

    return [boxed([bits(words) for words in _hash_positions(equation, operands[0])], result.shape)]


def _random_fold_in(equation: Any, operands: list[Value]) -> list[Value]:
    keys, data = np.broadcast_arrays(*map(parts, operands))
    folded = [_Key(*threefry(key, 0, d)) for key, d in zip(keys.flat, data.flat, strict=True)]
    return [boxed(folded, keys.shape)]


_RULES: dict[str, Callable[[Any, list[Value]], list[Value] | None]] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(_MOVES, _move),
    **{f"reduce_{name}": _reduce for name in _COMBINERS},
    "scatter-add": _scatter_add,
    "dot_general": _dot,
    "cond": _cond,
    "optimization_barrier": _barrier,
    "erf_inv": _erf_inv,
    "random_wrap": lambda _, operands: [_wrap_keys(parts(operands[0]))],
    "random_unwrap": lambda _, operands: [_unwrap_keys(parts(operands[0]))],
    "random_split": _random_split,
    "random_bits": _random_bits,
    "random_fold_in": _random_fold_in,
}
