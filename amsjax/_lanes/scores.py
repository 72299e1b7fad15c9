"""Derivatives of a probability, as the mean over reactive paths of the slope of their log density.

That slope, a path's *score*, is summed along it like any observable. A number that the density
does not account for is refused.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from amsjax._checks import is_traced, refuse_derivatives_of
from amsjax._lanes import densities
from amsjax._lanes.chain import Rules, shape_of_normals
from amsjax._lanes.jumping import Draw
from amsjax._lanes.rules import PathState, context_of, depends_on_time, membership, path_rules
from amsjax._problems.jumps import JumpProcess
from amsjax._problems.observables import Observable
from amsjax._problems.pinning import pinned, unchanged
from amsjax._problems.transition import Transition
from amsjax._xla.dataflow import Marks, follow
from amsjax._xla.traced import Traced, trace

SCORE = "score"
_TIMED = path_rules({}, timed=True)

# (noise, state before, state after) -> the slope of the log density, as one vector
Slope = Callable[[Any, PathState, PathState], Array]


class Scoring(NamedTuple):
    slope: Slope
    size: int

    @property
    def observables(self) -> dict[str, Observable]:
        return {SCORE: Observable(np.zeros(self.size, jnp.result_type(float)), unchanged)}

    def applied_to(self, rules: Rules) -> Rules:
        """The rules must have these observables."""

        def step(problem: Transition, noise: Any, old: PathState, live: Array) -> PathState:
            new = rules.step(problem, noise, old, live)
            noise = jax.random.key(0) if isinstance(noise, Draw) else noise  # which goes unread
            slope = self.slope(noise, old._replace(totals={}), new._replace(totals={}))
            slope = jnp.where(jnp.abs(slope) < densities.NO_SLOPE, slope, jnp.nan)
            return new._replace(totals={SCORE: old.totals[SCORE] + slope.astype(float)})

        return dataclasses.replace(rules, step=step)


def scoring_parameters(make_problem: Callable[[Any], Transition], parameters: Any) -> Scoring:
    """In the order of `ravel_pytree`. Raises if a parameter has no derivative by this method."""
    flat, unravel = ravel_pytree(parameters)
    jax.eval_shape(lambda v: jax.jvp(lambda v: guard(make_problem(unravel(v))), (v,), (v,)), flat)

    def slope(*move: Any) -> Array:
        return jax.grad(lambda v: densities.log_density(make_problem(unravel(v)), *move))(flat)

    return Scoring(slope, flat.size)


def scoring_tracers(problem: Transition) -> tuple[Scoring, list[Array]]:
    """In every traced number that the density holds, wherever. Also returns those numbers."""
    state, noise = _shapes(problem)
    density = trace(densities.log_density, problem, noise, state, state)
    free = [i for i in _read_by(density) if _may_have_a_tangent(density.operands[i])]
    flat, unravel = ravel_pytree(numbers := [density.operands[i] for i in free])

    def slope(*move: Any) -> Array:
        def log_density(flat: Array) -> Array:
            operands = dict(enumerate(density.operands)) | dict(
                zip(free, unravel(flat), strict=True)
            )
            return density.program(*operands.values(), *jax.tree.leaves(move))[0]

        return jax.grad(log_density)(flat)

    return Scoring(slope, flat.size), numbers


def guard(problem: Transition) -> None:
    """Raise if JAX differentiates, now or through an enclosing jit, in a number out of reach."""
    for reason, function, shapes in _out_of_reach(problem):
        traced = trace(function, problem, *shapes)
        refuse_derivatives_of(
            [traced.operands[i] for i in _read_by(traced)],
            f"This probability has no derivative by the likelihood ratio: a parameter is held by "
            f"{reason}. Take a finite difference of two estimates, or pass that parameter through "
            "jax.lax.stop_gradient.",
        )


def _out_of_reach(problem: Transition) -> Iterator[tuple[str, Callable[..., Any], Sequence[Any]]]:
    state, noise = _shapes(problem)
    key = jax.eval_shape(jax.random.key, 0)

    def begin(problem: Transition, key: Array) -> PathState:
        return _TIMED.begin(problem, key, jnp.int32(0))

    def remembered(problem: Transition, state: PathState) -> Any:
        memory: Any = problem.memory
        context = context_of(problem, state)
        return memory._update("memory", state.memory, state.x, context), context["memory"]

    yield "in_a, which moves A", lambda p, s: membership(p, "in_a", s, False), [state]
    b = "in_b" if problem.in_b else "the coordinate or z_max"
    yield f"{b}, which moves B", lambda p, s: membership(pinned(p), "in_b", s, False), [state]
    if depends_on_time(problem):
        yield "the horizon or dt", lambda p, _: (p.horizon, p.dynamics._interval), [key]
    if problem.memory is not None:
        yield "memory", lambda p, k, s: (begin(p, k).memory, remembered(p, s)), [key, state]
    if callable(problem.start):
        yield "start, which is random", lambda p, k: begin(p, k).x, [key]
    elif isinstance(problem.dynamics, JumpProcess):
        yield "start, which holds counts", lambda p, k: begin(p, k).x, [key]
    if reason := densities.blind_spot(problem, state):
        yield reason, lambda p, n, s: _TIMED.step(p, n, s, jnp.array(True)).x, [noise, state]
        yield f"start, and so by {reason}", lambda p, k: begin(p, k).x, [key]


def _shapes(problem: Transition) -> tuple[PathState, Any]:
    """Of a state and of a step's noise."""
    size = None

    def first(key: Array) -> PathState:
        nonlocal size
        state = _TIMED.begin(problem, key, jnp.int32(0))
        size = _TIMED.noise_size(problem, state)
        return state

    key = jax.eval_shape(jax.random.key, 0)
    state = jax.eval_shape(first, key)
    return state, key if size is None else shape_of_normals(size, state)


def _read_by(function: Traced) -> list[int]:
    """The operands on which its results depend."""
    n_inputs, n_operands = len(function.program.jaxpr.in_avals), len(function.operands)
    marks = [Marks({str(i)} if i < n_operands else ()) for i in range(n_inputs)]
    return sorted(map(int, Marks().union(*follow(function.program.jaxpr, marks)[0])))


def _may_have_a_tangent(operand: Array) -> bool:
    return is_traced(operand) and jnp.issubdtype(operand.dtype, jnp.floating)
