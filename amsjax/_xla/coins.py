"""Finding a chance too small for the random floats that decide on it.

`jax.random.uniform` gives one of 2²³ values in float32, so `uniform(key) < 1e-9` holds with
probability 1.2e-7. To see such a comparison, the program is run with every draw forced to the end
of its range and to a little short of it: a comparison that changes has its threshold in between.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._xla.jaxprs import (
    CALLS,
    all_equations,
    bind,
    inner_programs,
    interpret,
    literal_value,
    must_wait_its_turn,
    opened,
)
from amsjax._xla.kernels import UNOPTIMISED
from amsjax._xla.traced import Program, Traced

_SMALLEST_CHANCE = 2.0**-18  # 32 values of a float32 uniform, so an error of up to 3%
_SMALLEST_HALF_CHANCE = 2.0**-6  # bfloat16 has 128 values, and float16 1,024
_COMPARISONS = frozenset({"lt", "le", "gt", "ge"})
# Kinds of value: the same for any key, from a forced draw, or made up.
_SURE, _DRAWN, _UNKNOWN = range(3)
_SAMPLES = 16

# A value for each of the four forced draws, and its kind.
_Value = tuple[Any, int]


def tosses_too_rare_a_coin(function: Traced, arguments: Sequence[Any]) -> bool:
    """Whether it does on at least half of the rows of `arguments`."""
    if (check := _check_for(function.program)) is None:
        return False
    rows = np.linspace(0, len(arguments[0]) - 1, _SAMPLES).astype(int)
    flags = check(function.operands, [np.asarray(a)[rows] for a in arguments])
    return any(np.asarray(flag).mean(axis=0).max(initial=0) >= 0.5 for flag in flags)


@functools.lru_cache(maxsize=64)
def _check_for(program: Program) -> Any:
    def flags(operands: Any, arguments: Any) -> list[Array]:
        def with_forced(end: Array, is_inside: Array) -> tuple[list[Array], list[Array]]:
            walk = _Walk(end, is_inside)
            walk.run(program.jaxpr, [(a, _SURE) for a in (*operands, *arguments)])
            return walk.comparisons, walk.slivers

        both: Any = np.array([False, True])
        comparisons, slivers = jax.vmap(with_forced)(both[[0, 0, 1, 1]], both[[0, 1, 0, 1]])
        # A tie at the very end, as with `uniform > 0`, is no chance at all.
        changes = [(c[0] * c[1] < 0) | (c[2] * c[3] < 0) for c in comparisons]
        return changes + [sliver[1] for sliver in slivers]

    draws = (e for e in all_equations(program.jaxpr) if e.primitive.name == "random_bits")
    if not any(draw.params["bit_width"] < 64 for draw in draws):
        return None
    avals = program.jaxpr.in_avals
    if not jax.eval_shape(flags, avals[: program.n_operands], avals[program.n_operands :]):
        return None
    return jax.jit(jax.vmap(flags, (None, 0)), compiler_options=UNOPTIMISED)


class _Walk:
    """One evaluation, with every draw at the top or the bottom of its range, or just inside."""

    def __init__(self, at_top: Array, is_inside: Array) -> None:
        self.at_top, self.is_inside = at_top, is_inside
        self.comparisons: list[Array] = []  # the side of each, for floats that come from a draw
        self.slivers: list[Array] = []  # options of a choice that have too small a share
        self.shares: dict[int, tuple[Any, Array]] = {}  # the slivers of each cumulative sum

    def run(self, program: Any, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr, consts = opened(program)
        inputs = [*((const, _SURE) for const in consts), *arguments]
        return interpret(jaxpr, inputs, self.apply, lambda atom: (literal_value(atom), _SURE))

    def apply(self, equation: Any, operands: list[_Value]) -> list[_Value]:
        name, inner = equation.primitive.name, inner_programs(equation)
        arrays, kind = [a for a, _ in operands], max((k for _, k in operands), default=_SURE)
        self.note_choice(arrays, kind)
        if name in CALLS and not _is_fine_coin(equation):
            return self.run(inner[0], operands)
        if name == "random_bits" and equation.params["bit_width"] < 64:
            return [(self.forced(equation.outvars[0].aval), _DRAWN)]
        if name == "cond":
            branches = [self.run(branch, operands[1:]) for branch in inner]
            return [
                (
                    jax.lax.select_n(arrays[0], *(a for a, _ in case)),
                    max(kind, *(k for _, k in case)),
                )
                for case in zip(*branches, strict=True)
            ]
        if name == "scan" and equation.params["length"]:  # the first trip stands for all
            shapes = opened(inner[0])[0].invars
            pairs = zip(operands, shapes, strict=True)
            self.run(inner[0], [(a[0] if a.ndim > v.aval.ndim else a, k) for (a, k), v in pairs])
        if name in CALLS or name == "scan" or must_wait_its_turn(equation):
            return [(jnp.zeros(v.aval.shape, v.aval.dtype), _UNKNOWN) for v in equation.outvars]
        results = bind(equation, arrays)
        if kind != _UNKNOWN and arrays and jnp.issubdtype(arrays[0].dtype, jnp.floating):
            self.note(name, equation.params, arrays, results[0], kind)
        if name in _COMPARISONS and kind == _DRAWN:
            kind = _UNKNOWN  # what follows from it depends on several draws at once
        return [(result, kind) for result in results]

    def forced(self, aval: Any) -> Array:
        chance = _SMALLEST_CHANCE if aval.dtype.itemsize == 4 else _SMALLEST_HALF_CHANCE
        gap = np.array(chance * 2 ** (8 * aval.dtype.itemsize), aval.dtype)
        bits = jnp.where(self.is_inside, gap, np.zeros_like(gap))
        return jnp.broadcast_to(jnp.where(self.at_top, ~bits, bits), aval.shape)

    def note(self, name: str, params: Any, operands: list[Array], result: Array, kind: int) -> None:
        operand = operands[0]
        if name in _COMPARISONS and kind == _DRAWN:
            self.comparisons.append(jnp.sign(operand - operands[1]))
        elif name == "argmax" and kind == _DRAWN:  # Gumbel's trick; equal draws leave the logits
            gaps = operand - operand.max(axis=params["axes"], keepdims=True)
            self.slivers.append(jnp.isfinite(gaps) & (gaps < float(np.log(_SMALLEST_CHANCE))))
        elif name == "cumsum":
            whole = result.max(axis=params["axis"], keepdims=True)
            self.shares[id(result)] = result, (operand > 0) & (operand < _SMALLEST_CHANCE * whole)
        if name in ("div", "mul", "broadcast_in_dim") and id(operand) in self.shares:
            self.shares[id(result)] = result, self.shares[id(operand)][1]

    def note_choice(self, arrays: list[Any], kind: int) -> None:
        """A cumulative sum that meets a draw is a choice among its terms."""
        if kind == _DRAWN:
            self.slivers += [self.shares[id(a)][1] for a in arrays if id(a) in self.shares]


def _is_fine_coin(equation: Any) -> bool:
    """`jax.random.bernoulli(..., mode="high")` joins two uniforms, and resolves 2⁻⁴⁶."""
    return equation.params.get("name") == "_bernoulli" and any(
        inner.primitive.name == "random_bits"
        and inner.outvars[0].aval.size > equation.outvars[0].aval.size
        for inner in all_equations(inner_programs(equation)[0])
    )
