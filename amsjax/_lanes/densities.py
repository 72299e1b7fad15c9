"""The log density of one look's move, as a function of the problem's numbers with the states fixed.

Only its derivative means anything: constants are left out.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from amsjax._lanes.rules import RULES, PathState, context_of
from amsjax._lanes.tilting import jump_log_density
from amsjax._problems import streams
from amsjax._problems.calling import Context
from amsjax._problems.dynamics import (
    Diffusion,
    MarkovChain,
    OverdampedLangevin,
    UnderdampedLangevin,
)
from amsjax._problems.jumps import JumpProcess
from amsjax._problems.transition import Transition
from amsjax._xla.jaxprs import is_key
from amsjax._xla.kernels import indices

NO_SLOPE = 1e18  # and beyond


def blind_spot(problem: Transition, state: PathState) -> str | None:
    """Why the step has no density, if it has none. `state` holds shapes."""
    dynamics = problem.dynamics
    if isinstance(dynamics, MarkovChain):
        return "the step of a MarkovChain, whose density is unknown"
    if isinstance(dynamics, UnderdampedLangevin):
        return "the potential or the numbers of an UnderdampedLangevin, which has no density"
    if not isinstance(dynamics, Diffusion):
        return None
    is_narrow = False

    def look(state: PathState) -> None:
        nonlocal is_narrow
        sigma, is_matrix = dynamics._sigma(state.x, dynamics._after(0, context_of(problem, state)))
        is_narrow = is_matrix and sigma.shape[0] > sigma.shape[1]

    jax.eval_shape(look, state)
    if is_narrow:
        return "the drift or the diffusion, whose noise has fewer dimensions than the state"
    return None


def log_density(problem: Transition, noise: Array, old: PathState, new: PathState) -> Array:
    """For states that have a clock. A fixed start is one of the problem's numbers."""
    if isinstance(problem.dynamics, JumpProcess):
        return jump_log_density(problem, old, new)
    if blind_spot(problem, old):  # and so no parameter is in the step
        return jnp.zeros(())
    dynamics: Any = problem.dynamics
    x, context = old.x, context_of(problem, old)
    if not callable(problem.start):
        start = RULES.begin(problem, jax.random.key(0), jnp.int32(0)).x
        x = jax.tree.map(lambda a, b: a + (old.clock == 0) * _nothing_but_its_slope(b), x, start)
    size, dtype = (
        dynamics._normals(x, dynamics._after(0, context)),
        jnp.result_type(*jax.tree.leaves(x)),
    )

    def one(x: Any, i: Any) -> tuple[Any, Array]:
        if is_key(noise):
            normals = streams.normals_of_key(noise, i, size, dtype)
        else:
            normals = noise.reshape(dynamics.substeps, size)[i]
        times = dynamics._after(i, context), dynamics._after(i + 1, context)
        moved = lax.stop_gradient(dynamics._substep(normals, x, *times))
        return moved, _of_one_step(dynamics, normals, x, times)

    if dynamics.substeps == 1:
        return one(x, 0)[1]
    return lax.scan(one, x, indices(dynamics.substeps))[1].sum()


def _nothing_but_its_slope(value: Array) -> Array:
    return value - lax.stop_gradient(value)


def _of_one_step(dynamics: Any, normals: Array, x: Any, times: tuple[Context, Context]) -> Array:
    """The kick is rebuilt from the normals, as a difference of two states would lose its digits."""
    mean = _flat(dynamics._substep(jnp.zeros_like(normals), x, *times))
    if isinstance(dynamics, OverdampedLangevin):
        spread, is_matrix = (
            jnp.full_like(mean, 1) * jnp.sqrt(2 * dynamics.dt / dynamics.beta),
            False,
        )
    else:
        sigma, is_matrix = dynamics._sigma(x, times[0])
        if not is_matrix:
            sigma = _flat(jax.tree.map(lambda s, leaf: s + jnp.zeros_like(leaf), sigma, x))
        spread = sigma * jnp.sqrt(dynamics.dt)
    fixed, away = lax.stop_gradient(spread), _nothing_but_its_slope(mean)
    if is_matrix:
        kick, covariance = fixed @ normals - away, jnp.matmul(spread, spread.T, precision="highest")
        return -(kick @ jnp.linalg.solve(covariance, kick) + jnp.linalg.slogdet(covariance)[1]) / 2
    is_noisy = fixed != 0
    safe = jnp.where(is_noisy, spread, 1)
    terms = -(((fixed * normals - away) / safe) ** 2) / 2 - jnp.log(jnp.abs(safe))
    # An entry with no noise has no density. A number that moves it gets a slope that `Scoring`
    # knows to be none; an infinite one would spoil those of the other numbers too.
    return jnp.sum(jnp.where(is_noisy, terms, 1e10 * NO_SLOPE * normals * away))


def _flat(tree: Any) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])
