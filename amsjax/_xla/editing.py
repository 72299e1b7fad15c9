"""Edited copies of a traced program, at every depth."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from amsjax._xla import jaxprs

# Given an equation, what to compute instead from its operands; None leaves it as it is.
Replace = Callable[[Any], Callable[..., Sequence[Any]] | None]


def owning_its_data(program: Any) -> Any:
    """A copy that no later edit of a NumPy array can change. JAX keeps views of such arrays."""
    copies: dict[int, Any] = {}

    def own_atom(atom: Any) -> Any:
        return Literal(_copied(atom.val), atom.aval) if isinstance(atom, Literal) else atom

    def own_equation(equation: Any) -> Any:
        invars = list(map(own_atom, equation.invars))
        return equation.replace(invars=invars, params=_map_programs(own, equation.params))

    def own(program: Any) -> Any:
        if id(program) not in copies:
            jaxpr, consts = jaxprs.opened(program)
            equations, results = map(own_equation, jaxpr.eqns), map(own_atom, jaxpr.outvars)
            copy = jaxpr.replace(eqns=list(equations), outvars=list(results))
            if consts or jaxpr is not program:
                copy = program.replace(jaxpr=copy, consts=list(map(_copied, consts)))
            copies[id(program)] = copy
        return copies[id(program)]

    return own(program)


def _copied(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.copy()
    if not isinstance(value, jax.Array) or isinstance(value, jax.core.Tracer):
        return value
    # On a CPU, a JAX array may share the memory of the NumPy array that it was made from.
    return value if jaxprs.is_key(value) or value.weak_type else np.array(value)


def with_replacements(program: Any, replace: Replace) -> Any:
    """The program traced again, with some of its equations replaced."""
    if not any(map(replace, jaxprs.all_equations(program))):
        return program
    jaxpr, consts = jaxprs.opened(program)
    edited = functools.partial(with_replacements, replace=replace)

    def apply(equation: Any, operands: list[Any]) -> Sequence[Any]:
        inner = [e for p in jaxprs.inner_programs(equation) for e in jaxprs.all_equations(p)]
        if any(map(replace, inner)):
            if equation.primitive.name in jaxprs.CALLS - {"jit"}:
                return jaxprs.run(edited(jaxprs.inner_programs(equation)[0]), *operands)
            equation = equation.replace(params=_map_programs(edited, equation.params))
        instead = replace(equation)
        return instead(*operands) if instead else jaxprs.bind(equation, operands)

    def interpret(*arguments: Any) -> list[Any]:
        return jaxprs.interpret(jaxpr, [*consts, *arguments], apply, lambda literal: literal.val)

    return jax.make_jaxpr(interpret)(*(jaxprs.shape_of(var.aval) for var in jaxpr.invars))


def _map_programs(function: Callable[[Any], Any], params: dict[str, Any]) -> dict[str, Any]:
    def mapped(value: Any) -> Any:
        if jaxprs.is_program(value):
            return function(value)
        if isinstance(value, tuple) and any(map(jaxprs.is_program, value)):
            return getattr(value, "_make", tuple)(map(mapped, value))
        return value

    return {name: mapped(value) for name, value in params.items()}
