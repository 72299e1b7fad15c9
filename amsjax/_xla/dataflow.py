"""What depends on what in a traced program, found without running it."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from amsjax._xla import jaxprs

Marks = frozenset[str]


def follow(program: Any, inputs: Sequence[Marks]) -> tuple[list[Marks], list[Marks]]:
    """The marks of the inputs that reach each output, and those that reach each draw's key.

    In a loop or a branch, everything is taken to depend on everything.
    """
    jaxpr, draws = jaxprs.opened(program)[0], list[Marks]()

    def apply(equation: Any, operands: list[Marks]) -> list[Marks]:
        if equation.primitive.name in jaxprs.CALLS:
            results, inner_draws = follow(jaxprs.inner_programs(equation)[0], operands)
            draws.extend(inner_draws)
            return results
        union = Marks().union(*operands)
        if "random_bits" in jaxprs.primitives_within(equation):
            draws.append(union)
        return [union] * len(equation.outvars)

    marks = [*(Marks() for _ in jaxpr.constvars), *inputs]
    return jaxprs.interpret(jaxpr, marks, apply, lambda literal: Marks()), draws


def has_racing_scatter(program: Any) -> bool:
    """Whether several updates may land on one entry, in an order that a GPU does not fix."""

    def races(equation: Any) -> bool:
        name = equation.primitive.name
        if not name.startswith("scatter") or name[-3:] in ("min", "max"):
            return False
        target, where, _ = (atom.aval for atom in equation.invars)
        may_collide = math.prod(where.shape[:-1]) > 1 and not equation.params["unique_indices"]
        return may_collide and (name == "scatter" or jnp.issubdtype(target.dtype, jnp.inexact))

    return any(map(races, jaxprs.all_equations(program)))


def has_unseeded_callback(program: Any) -> bool:
    """Whether it calls outside code that is known to draw noise of its own."""
    callbacks = (equation.params.get("callback") for equation in jaxprs.all_equations(program))
    return any(hasattr(getattr(c, "callback_func", None), "is_unseeded") for c in callbacks)
