"""Branches that guard a loop.

Where lanes choose differently, `vmap` runs every branch on every lane, and a while loop may never
end on a lane that its guard was there to keep out. Here such a lane borrows the operands of one
that does take the branch, and a branch that none takes is skipped.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from amsjax._xla import jaxprs
from amsjax._xla.editing import with_replacements


def with_guards_kept(program: Any) -> Any:
    """The same program, whose loops see under `vmap` only what they would see without it."""
    return with_replacements(program, _guarded)


def _guarded(equation: Any) -> Callable[..., Sequence[Any]] | None:
    if equation.primitive.name != "cond" or equation.params.get("branches_platforms"):
        return None
    if "while" not in jaxprs.primitives_within(equation):
        return None
    branches = [functools.partial(jaxprs.run, branch) for branch in equation.params["branches"]]

    def choose(index: Array, *operands: Array) -> list[Array]:
        return lax.switch(index, branches, *operands)

    def over_lanes(n_lanes: int, mapped: list[bool], index: Array, *operands: Array) -> Any:
        axes = tuple(0 if is_mapped else None for is_mapped in mapped)
        if not mapped[0]:
            results = jax.vmap(choose, axes, axis_size=n_lanes)(index, *operands)
        else:
            cases = [
                _where_taken(index == i, branch, axes[1:], operands)
                for i, branch in enumerate(branches)
            ]
            pick = jax.vmap(lax.select_n)
            results = [pick(index, *options) for options in zip(*cases, strict=True)]
        return results, [True] * len(results)

    def guarded(*operands: Array) -> list[Array]:
        mappable = jax.custom_batching.custom_vmap(choose)
        mappable.def_vmap(over_lanes)
        return mappable(*operands)

    return guarded


def _where_taken(
    taken: Array, branch: Callable[..., Any], axes: tuple[int | None, ...], operands: Sequence[Any]
) -> list[Array]:
    """The results of a branch, meaningful on the lanes that take it."""
    lender = jnp.where(taken, jnp.arange(len(taken)), jnp.argmax(taken))
    safe = [x if axis is None else x[lender] for x, axis in zip(operands, axes, strict=True)]

    def run() -> list[Array]:
        return jax.vmap(lambda *xs: branch(*xs), axes, axis_size=len(taken))(*safe)

    def skip() -> list[Array]:
        return [jnp.zeros(result.shape, result.dtype) for result in jax.eval_shape(run)]

    return lax.cond(taken.any(), run, skip)
