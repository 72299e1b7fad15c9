"""Bringing a step's Gaussian noise into view.

A step that uses its key for nothing but `jax.random.normal` is a function of standard normals.
Written so, it gets the engine's own: they are quicker, reach further out and can be steered.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from amsjax._xla import jaxprs, settings
from amsjax._xla.traced import Program, trace

_SHUFFLES = frozenset({"slice", "squeeze", "unstack"})
_MOST_KEYS = 64


class _OtherUseOfKeyError(Exception):
    pass


class _Keys(NamedTuple):
    """Keys that descend from the step's, each named by its lineage. Equal keys have one name."""

    names: np.ndarray


@functools.lru_cache(maxsize=256)
def taking_normals(step: Program) -> Program | None:
    """The step with a vector of normals in place of its key's two words, if it can be so written.

    The words come first after the operands, and its first `random_wrap` of them makes the key.
    """
    avals, first = list(map(jaxprs.shape_of, step.jaxpr.in_avals)), step.n_operands
    before, after = avals[:first], avals[first + 2 :]
    draws: list[Any] = []

    def note(aval: Any) -> Array:
        draws.append(aval)
        return jnp.zeros(aval.shape, aval.dtype)

    def fed(*arguments: Array) -> list[Any]:
        ends = np.cumsum([draw.size for draw in draws]).tolist()
        pieces = (arguments[first][a:b] for a, b in zip([0, *ends], ends, strict=False))
        others = *arguments[:first], *arguments[first + 1 :]
        return _run(step, others, lambda aval: next(pieces).reshape(aval.shape))

    with contextlib.suppress(_OtherUseOfKeyError), settings.permissive():
        jax.make_jaxpr(lambda *others: _run(step, others, note))(*before, *after)
        dtypes, size = {draw.dtype.name for draw in draws}, sum(draw.size for draw in draws)
        if size and dtypes in ({"float32"}, {"float64"}):
            normals = jax.ShapeDtypeStruct((size,), dtypes.pop())
            return Program(jax.make_jaxpr(fed)(*before, normals, *after), first, step.source)
    return None


def as_function_of_normals(function: Callable[[Array], Any]) -> tuple[int, Any] | None:
    """How many normals `function(key)` draws, and it as their function, if that is all it does."""
    tree: Any = None

    def of_words(_: Any, *words: Array) -> list[Any]:
        nonlocal tree
        key = jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")
        leaves, tree = jax.tree.flatten(function(key))
        return leaves

    traced = trace(of_words, (), *[jax.ShapeDtypeStruct((), np.uint32)] * 2)
    if (program := taking_normals(traced.program)) is None:
        return None
    normals = program.jaxpr.in_avals[-1]
    return normals.size, lambda drawn: tree.unflatten(
        program(*traced.operands, drawn.astype(normals.dtype))
    )


def _run(step: Program, others: Sequence[Any], draw: Callable[[Any], Array]) -> list[Any]:
    words, used = object(), set[str]()

    def run(program: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr, consts = jaxprs.opened(program)
        return jaxprs.interpret(jaxpr, [*consts, *arguments], apply, lambda literal: literal.val)

    def apply(equation: Any, operands: list[Any]) -> Sequence[Any]:
        name = equation.primitive.name
        if any(operand is words for operand in operands):
            return [_Keys(np.array("", object)) if name == "random_wrap" else words]
        if not any(isinstance(operand, _Keys) for operand in operands):
            return jaxprs.bind(equation, operands)
        if _is_normal(equation):
            if (key := operands[0].names.item()) in used:  # such draws are not independent
                raise _OtherUseOfKeyError
            used.add(key)
            return [draw(equation.outvars[0].aval)]
        if name == "jit":
            return run(jaxprs.inner_programs(equation)[0], operands)
        return _derived(equation, operands[0])

    first = step.n_operands
    results = run(step.jaxpr, [*others[:first], words, words, *others[first:]])
    if any(isinstance(result, _Keys) for result in results):
        raise _OtherUseOfKeyError
    return list(map(jnp.asarray, results))


def _derived(equation: Any, keys: _Keys) -> list[_Keys]:
    name, params = equation.primitive.name, equation.params
    shapes = [out.aval.shape for out in equation.outvars]
    if name in _SHUFFLES:
        names = [keys.names]
        if name == "slice":
            strides = params["strides"] or [1] * keys.names.ndim
            cuts = map(slice, params["start_indices"], params["limit_indices"], strides)
            names = [keys.names[tuple(cuts)]]
        elif name == "unstack":
            names = list(np.moveaxis(keys.names, params["axis"], 0))
    elif name == "random_split" and not keys.names.ndim and math.prod(shapes[0]) <= _MOST_KEYS:
        names = [np.array([f"{keys.names}/{i}" for i in range(math.prod(shapes[0]))], object)]
    elif name == "random_fold_in" and not shapes[0] and isinstance(equation.invars[1], Literal):
        names = [np.array(f"{keys.names}/{int(equation.invars[1].val)}", object)]  # as split does
    else:
        raise _OtherUseOfKeyError
    return [_Keys(np.array(n, object).reshape(s)) for n, s in zip(names, shapes, strict=True)]


def _is_normal(equation: Any) -> bool:
    """Whether it is, equation for equation, what `jax.random.normal` makes of one key."""
    if equation.primitive.name != "jit" or (len(equation.invars), len(equation.outvars)) != (1, 1):
        return False
    key, result = equation.invars[0].aval, equation.outvars[0].aval
    if key.shape or jaxprs.is_key(result) or not jnp.issubdtype(result.dtype, jnp.floating):
        return False
    draw = functools.partial(jax.random.normal, shape=result.shape, dtype=result.dtype)
    *_, usual = jax.make_jaxpr(draw)(jaxprs.shape_of(key)).eqns
    own, theirs = (list(map(jaxprs.structure, jaxprs.inner_programs(e))) for e in (equation, usual))
    return own == theirs
