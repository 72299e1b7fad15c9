"""How a state moves: a user's own Markov step, or a discretised diffusion."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax import _checks
from amsjax._problems.calling import Context, call, like, real_scalar
from amsjax._problems.pytrees import COUNT, numbers_as_leaves, set_checked
from amsjax._problems.streams import normals_of_key
from amsjax._xla.fingerprint import differentiated, note_count
from amsjax._xla.jaxprs import is_key
from amsjax._xla.kernels import indices

_MOST_NORMALS_AT_ONCE = 2**16  # a longer look draws them step by step, to save memory


class Dynamics(abc.ABC):
    """One step of a Markov chain, as a pure function of the state and of noise."""

    dt: Any
    substeps = 1

    @property
    def _interval(self) -> Any:
        """The time from one look at the state to the next."""
        return self.dt if self.substeps == 1 else self.substeps * self.dt

    @property
    def _is_noiseless(self) -> bool:
        return False

    def _functions(self) -> list[tuple[Callable[..., Any], int]]:
        """The user's functions, each with the number of arguments that it always takes."""
        return [(value, 1) for value in vars(self).values() if callable(value)]

    def _caveats(self, state: Any) -> tuple[str, ...]:
        """What may be a mistake, given the shapes of the state."""
        return ()

    @abc.abstractmethod
    def _noise_size(self, state: Any, context: Context) -> int | None:
        """How many standard normals one look takes, or None if it takes a key."""

    @abc.abstractmethod
    def _step(self, noise: Array, state: Any, context: Context) -> Any:
        """The state at the next look."""


@numbers_as_leaves
@dataclasses.dataclass(frozen=True)
class MarkovChain(Dynamics):
    """Any Markov chain, given by `step(key, state) -> state`.

    Attributes:
        step: It takes all its randomness from `key`, and returns a state of the same structure,
            shapes and kinds of number. The state is any pytree of arrays, integers included.
        dt: The time that one step stands for. With the default, `t` is an integer.
    """

    step: Callable[..., Any]
    dt: Any = dataclasses.field(default=1, metadata=COUNT)

    def __post_init__(self) -> None:
        _checks.function("step", self.step)
        if type(self.dt) is not int or self.dt != 1:
            set_checked(self, _checks.positive_number, "dt")

    def _functions(self) -> list[tuple[Callable[..., Any], int]]:
        return [(self.step, 2)]

    def _noise_size(self, state: Any, context: Context) -> None:
        return None

    def _step(self, noise: Array, state: Any, context: Context) -> Any:
        return like("step", call("step", self.step, noise, state, context=context), state)


@dataclasses.dataclass(frozen=True)
class _Integrator(Dynamics):
    """A discretised diffusion, which takes `substeps` steps between two looks at the state."""

    substeps: int = dataclasses.field(default=1, kw_only=True, metadata=COUNT)

    def __post_init__(self) -> None:
        set_checked(self, _checks.positive_number, "dt")
        set_checked(self, _checks.whole_number, "substeps")

    @abc.abstractmethod
    def _normals(self, state: Any, context: Context) -> int:
        """How many standard normals one step takes."""

    @abc.abstractmethod
    def _substep(self, normals: Array, carry: Any, now: Context, later: Context) -> Any:
        """One step, from the time in `now` to that in `later`."""

    def _noise_size(self, state: Any, context: Context) -> int | None:
        size = self._normals(state, self._after(0, context)) * self.substeps
        return size if self.substeps == 1 or size <= _MOST_NORMALS_AT_ONCE else None

    def _step(self, noise: Array, state: Any, context: Context) -> Any:
        return self._integrate(noise, state, state, context)

    def _integrate(self, noise: Array, state: Any, carry: Any, context: Context) -> Any:
        if self.substeps == 1:
            return self._substep(noise, carry, context, self._after(1, context))
        note_count("substeps", self.substeps)
        size = self._normals(state, self._after(0, context))
        dtype = jnp.result_type(*jax.tree.leaves(state))

        def one(carry: Any, inputs: tuple[Array, Array | None]) -> tuple[Any, None]:
            i, normals = inputs
            normals = normals_of_key(noise, i, size, dtype) if normals is None else normals
            times = self._after(i, context), self._after(i + 1, context)
            return self._substep(normals, carry, *times), None

        rows = None if is_key(noise) else noise.reshape(self.substeps, size)
        return lax.scan(one, carry, (indices(self.substeps), rows))[0]

    def _after(self, steps: Any, context: Context) -> Context:
        """What the dynamics' own functions may ask for, this many steps into a look."""
        if "t" not in context:
            return {**context, "dt": self.dt}
        return {**context, "dt": self.dt, "t": functools.partial(context["_time_after"], steps)}


@numbers_as_leaves
@dataclasses.dataclass(frozen=True)
class OverdampedLangevin(_Integrator):
    """Euler–Maruyama steps X' = X − dt ∇V(X) + √(2 dt / β) G, with ∇V by autodiff.

    Attributes:
        potential: V, a scalar function of the state, which is an array or a pytree of floats.
        beta: The inverse temperature.
        dt: The time step.
        substeps: The steps between two looks at the state.
    """

    potential: Callable[..., Any]
    beta: Any
    dt: Any

    def __post_init__(self) -> None:
        _checks.function("potential", self.potential)
        set_checked(self, _checks.positive_number, "beta")
        super().__post_init__()

    def _normals(self, state: Any, context: Context) -> int:
        return _float_count(state)

    def _substep(self, normals: Array, carry: Any, now: Context, later: Context) -> Any:
        spread = jnp.sqrt(2 * self.dt / self.beta)
        return jax.tree.map(
            lambda x, slope, g: _moved(x, -self.dt * slope, spread * g),
            carry,
            _gradient(self.potential, carry, now),
            _shaped_like(normals, carry),
        )


@numbers_as_leaves
@dataclasses.dataclass(frozen=True)
class UnderdampedLangevin(_Integrator):
    """BAOAB steps (Leimkuhler and Matthews) of m dV = −∇U dt − γ m V dt + √(2 γ m / β) dW.

    The state is the pair `(position, velocity)`. A look takes one gradient for each of its steps,
    and one more.

    Attributes:
        potential: U, a scalar function of the position alone.
        beta: The inverse temperature.
        dt: The time step.
        friction: γ, a rate.
        mass: m: one number, one for each particle (the position's first axis), or an array that
            broadcasts against the position. A shape that could be either broadcasts, and is
            warned of.
        substeps: The steps between two looks at the state.
    """

    potential: Callable[..., Any]
    beta: Any
    dt: Any
    friction: Any = 1.0
    mass: Any = 1.0

    def __post_init__(self) -> None:
        _checks.function("potential", self.potential)
        set_checked(self, _checks.positive_number, "beta", "friction")
        super().__post_init__()
        if not _checks.is_traced(self.mass):
            _checks.mind_units("mass", self.mass)
            mass = np.array(self.mass, float)
            if not (np.isfinite(mass) & (mass > 0)).all():
                raise ValueError(f"mass must be positive and finite, not {self.mass}.")
            object.__setattr__(self, "mass", mass if mass.ndim else float(mass))

    def _caveats(self, state: Any) -> tuple[str, ...]:
        own = jnp.shape(self.mass)
        if not _checks.is_traced(self.mass) and np.ptp(self.mass) == 0:
            return ()
        return tuple(
            f"mass has the shape {own} and the position {x.shape}, so the masses go along the last "
            f"axis, and not one to each particle. For that, give mass the shape {by_particle}; to "
            f"keep this meaning with no warning, {(1,) * (x.ndim - len(own)) + own}."
            for x in jax.tree.leaves(state[0])
            if len(own) < x.ndim
            and _spreads_over(own, x.shape)
            and _spreads_over(by_particle := own + (1,) * (x.ndim - len(own)), x.shape)
        )

    def _normals(self, state: Any, context: Context) -> int:
        shapes = jax.tree.map(jnp.shape, state)
        if not isinstance(state, tuple | list) or len(state) != 2 or shapes[0] != shapes[1]:
            raise TypeError("start must be a pair (position, velocity) of the same shape.")
        return _float_count(state) // 2

    def _step(self, noise: Array, state: Any, context: Context) -> Any:
        slopes = _gradient(self.potential, state[0], self._after(0, context))
        *end, _ = self._integrate(noise, state, (*state, slopes), context)
        return jax.tree.unflatten(jax.tree.structure(state), jax.tree.leaves(end))

    def _substep(self, normals: Array, carry: Any, now: Context, later: Context) -> Any:
        half = self.dt / 2
        memory = jnp.exp(-self.friction * self.dt)
        variance = -jnp.expm1(-2 * self.friction * self.dt) / self.beta

        def kick(v: Array, slope: Array) -> Array:
            return (v - half / self._mass_over(v) * slope).astype(v.dtype)

        def shake(v: Array, g: Array) -> Array:
            return (memory * v + jnp.sqrt(variance / self._mass_over(v)) * g).astype(v.dtype)

        position, velocity, slopes = carry
        before = jax.tree.map(kick, velocity, slopes)
        after = jax.tree.map(shake, before, _shaped_like(normals, before))
        position = jax.tree.map(
            lambda x, v, w: _moved(x, half * v, half * w), position, before, after
        )
        slopes = _gradient(self.potential, position, later)
        return position, jax.tree.map(kick, after, slopes), slopes

    def _mass_over(self, position: Array) -> Any:
        own = jnp.shape(self.mass)
        padding = (1,) * (position.ndim - len(own))
        for shape in (padding + own, own + padding):
            if _spreads_over(shape, position.shape):
                return jnp.reshape(self.mass, shape) if own else self.mass
        raise ValueError(
            f"mass has the shape {own}, which does not fit a position of shape {position.shape}. "
            "Give one number, one for each particle (the first axis), or one for each entry."
        )


@numbers_as_leaves
@dataclasses.dataclass(frozen=True)
class Diffusion(_Integrator):
    """Euler–Maruyama steps X' = X + b(X) dt + σ(X) √dt G, for dX = b dt + σ dW.

    Attributes:
        drift: b, a function that returns a value shaped like the state.
        diffusion: σ, a constant or a function of the state. It is one number, one number for each
            entry of the state, or, for a state of shape (d,), a matrix of shape (d, m).
        dt: The time step.
        substeps: The steps between two looks at the state.
    """

    drift: Callable[..., Any]
    diffusion: Any
    dt: Any

    def __post_init__(self) -> None:
        _checks.function("drift", self.drift)
        super().__post_init__()
        if isinstance(self.diffusion, int | float | str):
            set_checked(self, _checks.finite_number, "diffusion")
        _checks.mind_units("diffusion", self.diffusion)

    @property
    def _is_noiseless(self) -> bool:
        is_known = not callable(self.diffusion) and not _checks.is_traced(self.diffusion)
        return is_known and not any(map(np.any, jax.tree.leaves(self.diffusion)))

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

    def _normals(self, state: Any, context: Context) -> int:
        size = _float_count(state)
        sigma, is_matrix = self._sigma(state, context)
        return sigma.shape[1] if is_matrix else size

    def _substep(self, normals: Array, carry: Any, now: Context, later: Context) -> Any:
        sigma, is_matrix = self._sigma(carry, now)
        if is_matrix:
            kick = jnp.matmul(sigma, normals, precision="highest")
        else:
            kick = jax.tree.map(jnp.multiply, sigma, _shaped_like(normals, carry))
        drift = call("drift", self.drift, carry, context=now)
        return jax.tree.map(
            lambda x, b, dw: _moved(x, self.dt * b, jnp.sqrt(self.dt) * dw),
            carry,
            _one_per_entry("drift", drift, carry),
            kick,
        )


def _moved(x: Array, first: Array, second: Array) -> Array:
    """Rounded once: a drift below the spacing of floats at `x` would be lost if added alone."""
    return (x + (first + second)).astype(x.dtype)


def _spreads_over(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    sizes = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(own in (1, other) for own, other in sizes)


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

    with differentiated():
        return jax.grad(energy)(position)
