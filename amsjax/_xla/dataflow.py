"""What depends on what in a traced program, found without running it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Literal

from amsjax._xla.jaxprs import CALLS, all_equations, inner_programs, opened

Marks = frozenset[str]


def follow(program: Any, inputs: Sequence[Marks]) -> tuple[list[Marks], list[Marks]]:
    """The marks of the inputs that reach each output, and those that reach each draw's key.

    In a loop or a branch, everything is taken to depend on everything.
    """
    jaxpr, draws = opened(program)[0], []
    marks = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Marks]:
        return [Marks() if isinstance(a, Literal) else marks.get(a, Marks()) for a in atoms]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if equation.primitive.name in CALLS:
            results, inner_draws = follow(inner_programs(equation)[0], operands)
            draws += inner_draws
        else:
            results = [Marks().union(*operands)] * len(equation.outvars)
            if "random_bits" in primitives_in(equation):
                draws += results[:1]
        marks.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars), draws


def primitives_in(equation: Any) -> Iterator[str]:
    """That of the equation, and those of the programs that it holds."""
    yield equation.primitive.name
    for inner in inner_programs(equation):
        yield from (nested.primitive.name for nested in all_equations(inner))


def has_racing_scatter(program: Any) -> bool:
    """Whether several updates may land on one entry, in an order that a GPU does not fix."""

    def races(equation: Any) -> bool:
        name = equation.primitive.name
        if not name.startswith("scatter") or name[-3:] in ("min", "max"):
            return False
        target, where, _ = (atom.aval for atom in equation.invars)
        may_collide = math.prod(where.shape[:-1]) > 1 and not equation.params["unique_indices"]
        return may_collide and (name == "scatter" or jnp.issubdtype(target.dtype, jnp.inexact))

    return any(map(races, all_equations(program)))
