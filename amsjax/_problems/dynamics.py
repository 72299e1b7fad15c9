"""How a state moves: a user's own Markov step, or a discretised diffusion."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax import _checks
from amsjax._problems.calling import Context, call, like, real_scalar
from amsjax._problems.pytrees import numbers_as_leaves, set_checked


class Dynamics(abc.ABC):
    """One step of a Markov chain, as a pure function of the state and of noise."""

    dt: Any

    def _functions(self) -> list[tuple[Callable[..., Any], int]]:
        """The user's functions, each with the number of arguments that it always takes."""
        return [(value, 1) for value in vars(self).values() if callable(value)]

    @abc.abstractmethod
    def _noise_size(self, state: Any, context: Context) -> int | None:
        """How many standard normals one step takes, or None if it takes a key."""

    @abc.abstractmethod
    def _step(self, noise: Array, state: Any, context: Context) -> Any:
        """The next state."""


@numbers_as_leaves
@dataclasses.dataclass(frozen=True)
class MarkovChain(Dynamics):
    """Any Markov chain, given by `step(key, state) -> state`.

    The state is any pytree of arrays, integers included. `step` takes all its randomness from
    `key`, and returns a state of the same structure, shapes and kinds of number.
    """

    step: Callable[..., Any]
    dt = 1

    def __post_init__(self) -> None:
        _checks.function("step", self.step)

    def _functions(self) -> list[tuple[Callable[..., Any], int]]:
        return [(self.step, 2)]

    def _noise_size(self, state: Any, context: Context) -> None:
        return None

    def _step(self, noise: Array, state: Any, context: Context) -> Any:
        return like("step", call("step", self.step, noise, state, context=context), state)


@numbers_as_leaves
@dataclasses.dataclass(frozen=True)
class OverdampedLangevin(Dynamics):
    """Euler–Maruyama steps X' = X − dt ∇V(X) + √(2 dt / β) G, with ∇V by autodiff.

    Attributes:
        potential: V, a scalar function of the state, which is an array or a pytree of floats.
        beta: The inverse temperature.
        dt: The time step.
    """

    potential: Callable[..., Any]
    beta: Any
    dt: Any

    def __post_init__(self) -> None:
        _checks.function("potential", self.potential)
        set_checked(self, _checks.positive_number, "beta", "dt")

    def _noise_size(self, state: Any, context: Context) -> int:
        return _float_count(state)

    def _step(self, noise: Array, state: Any, context: Context) -> Any:
        spread = jnp.sqrt(2 * self.dt / self.beta)
        return jax.tree.map(
            lambda x, slope, g: (x - self.dt * slope + spread * g).astype(x.dtype),
            state,
            _gradient(self.potential, state, context),
            _shaped_like(noise, state),
        )


@numbers_as_leaves
@dataclasses.dataclass(frozen=True)
class UnderdampedLangevin(Dynamics):
    """BAOAB steps (Leimkuhler and Matthews) of m dV = −∇U dt − γ m V dt + √(2 γ m / β) dW.

    The state is the pair `(position, velocity)`. Each step evaluates the gradient twice.

    Attributes:
        potential: U, a scalar function of the position alone.
        beta: The inverse temperature.
        dt: The time step.
        friction: γ, a rate.
        mass: m, one number or an array that broadcasts against the position.
    """

    potential: Callable[..., Any]
    beta: Any
    dt: Any
    friction: Any = 1.0
    mass: Any = 1.0

    def __post_init__(self) -> None:
        _checks.function("potential", self.potential)
        set_checked(self, _checks.positive_number, "beta", "dt", "friction")
        if not _checks.is_traced(self.mass):
            mass = np.asarray(self.mass, float)
            if not (np.isfinite(mass) & (mass > 0)).all():
                raise ValueError(f"mass must be positive and finite, not {self.mass}.")
            object.__setattr__(self, "mass", mass if mass.ndim else float(mass))

    def _noise_size(self, state: Any, context: Context) -> int:
        shapes = jax.tree.map(jnp.shape, state)
        if not isinstance(state, tuple | list) or len(state) != 2 or shapes[0] != shapes[1]:
            raise TypeError("start must be a pair (position, velocity) of the same shape.")
        return _float_count(state) // 2

    def _step(self, noise: Array, state: Any, context: Context) -> Any:
        half = self.dt / 2
        memory = jnp.exp(-self.friction * self.dt)
        spread = jnp.sqrt(-jnp.expm1(-2 * self.friction * self.dt) / (self.beta * self.mass))
        later = {**context, "t": context["t"] + self.dt} if "t" in context else context

        def kick(velocity: Any, position: Any, context: Context) -> Any:
            slopes = _gradient(self.potential, position, context)
            return jax.tree.map(lambda v, slope: v - half / self.mass * slope, velocity, slopes)

        def glide(position: Any, velocity: Any) -> Any:
            return jax.tree.map(lambda x, v: (x + half * v).astype(x.dtype), position, velocity)

        position, velocity = state
        velocity = kick(velocity, position, context)
        position = glide(position, velocity)
        kicks = _shaped_like(noise, state[1])
        velocity = jax.tree.map(lambda v, g: memory * v + spread * g, velocity, kicks)
        position = glide(position, velocity)
        leaves = jax.tree.leaves((position, kick(velocity, position, later)))
        return like("mass", jax.tree.unflatten(jax.tree.structure(state), leaves), state)


@numbers_as_leaves
@dataclasses.dataclass(frozen=True)
class Diffusion(Dynamics):
    """Euler–Maruyama steps X' = X + b(X) dt + σ(X) √dt G, for dX = b dt + σ dW.

    Attributes:
        drift: b, a function that returns a value shaped like the state.
        diffusion: σ, a constant or a function of the state. It is one number, one number for each
            entry of the state, or, for a state of shape (d,), a matrix of shape (d, m).
        dt: The time step.
    """

    drift: Callable[..., Any]
    diffusion: Any
    dt: Any

    def __post_init__(self) -> None:
        _checks.function("drift", self.drift)
        set_checked(self, _checks.positive_number, "dt")
        if isinstance(self.diffusion, int | float | str):
            set_checked(self, _checks.finite_number, "diffusion")

    def _sigma(self, state: Any, context: Context) -> tuple[Any, bool]:
        """σ as a matrix or shaped like the state, and whether it is a matrix."""
        sigma = self.diffusion
        if callable(sigma):
            sigma = call("diffusion", sigma, state, context=context)
        if isinstance(state, Array):
            sigma = jnp.asarray(sigma)
            if sigma.ndim == 2 and state.shape == sigma.shape[:1]:
                return sigma, True
        return _one_per_entry("diffusion", sigma, state), False

    def _noise_size(self, state: Any, context: Context) -> int:
        size = _float_count(state)
        sigma, is_matrix = self._sigma(state, context)
        return sigma.shape[1] if is_matrix else size

    def _step(self, noise: Array, state: Any, context: Context) -> Any:
        sigma, is_matrix = self._sigma(state, context)
        if is_matrix:
            kick = jnp.matmul(sigma, noise, precision="highest")
        else:
            kick = jax.tree.map(jnp.multiply, sigma, _shaped_like(noise, state))
        drift = call("drift", self.drift, state, context=context)
        return jax.tree.map(
            lambda x, b, dw: (x + self.dt * b + jnp.sqrt(self.dt) * dw).astype(x.dtype),
            state,
            _one_per_entry("drift", drift, state),
            kick,
        )


def _one_per_entry(name: str, value: Any, state: Any) -> Any:
    """`value` shaped like the state. A single number serves for every entry."""
    if jax.tree_util.all_leaves([value]) and jnp.ndim(value) == 0:
        return jax.tree.map(lambda _: value, state)
    return like(name, value, state)


def _float_count(state: Any) -> int:
    leaves = jax.tree.leaves(state)
    for leaf in leaves:
        if leaf.dtype not in (jnp.float32, jnp.float64):
            raise TypeError(
                f"start must hold float32 or float64 numbers for a diffusion, not {leaf.dtype}. "
                "Write 1.0 rather than 1, or use a MarkovChain."
            )
    return sum(leaf.size for leaf in leaves)


def _shaped_like(vector: Array, state: Any) -> Any:
    leaves, tree = jax.tree.flatten(state)
    pieces, used = [], 0
    for leaf in leaves:
        pieces.append(vector[used : used + leaf.size].reshape(leaf.shape).astype(leaf.dtype))
        used += leaf.size
    return jax.tree.unflatten(tree, pieces)


def _gradient(potential: Callable[..., Any], position: Any, context: Context) -> Any:
    def energy(x: Any) -> Array:
        return real_scalar("potential", call("potential", potential, x, context=context))

    return jax.grad(energy)(position)
