"""The models of Bréhier, Gazeau, Goudenège, Lelièvre and Rousset."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from amsjax._checks import positive_number, whole_number
from amsjax._problems.dynamics import MarkovChain, OverdampedLangevin
from amsjax._problems.transition import Transition

Point = tuple[float, float]


def drift(beta: float = 8.0) -> Transition:
    """Brownian motion with drift −1, from 1 to above 1.9 before below 0.1 (Bréhier §5.1)."""
    return Transition(
        dynamics=OverdampedLangevin(lambda x: x[0], beta=beta, dt=0.1),
        start=jnp.array([1.0]),
        coordinate=lambda x: x[0],
        in_a=lambda x: x[0] < 0.1,
        in_b=lambda x: x[0] > 1.9,
        z_max=1.9,
    )


def bichannel(beta: float = 8.67, coordinate: str = "from_a") -> Transition:
    """Two wells in the plane, joined by an upper and a lower channel (Bréhier §5.2).

    `coordinate` is "from_a", "to_b" or "abscissa".
    """

    def potential(position: Array) -> Array:
        x, y = position
        return (
            0.2 * x**4
            + 0.2 * (y - 1 / 3) ** 4
            + 3 * jnp.exp(-(x**2) - (y - 1 / 3) ** 2)
            - 3 * jnp.exp(-(x**2) - (y - 5 / 3) ** 2)
            - 5 * jnp.exp(-((x - 1) ** 2) - y**2)
            - 5 * jnp.exp(-((x + 1) ** 2) - y**2)
        )

    z_max = {"from_a": 1.9, "to_b": 1.9, "abscissa": 0.9}
    return _between_wells(potential, beta, (-0.9, 0.0), (-1.0, 0.0), (1.0, 0.0), coordinate, z_max)


def allen_cahn(
    beta: float = 40.0, gamma: float = 1.0, coordinate: str = "magnetization"
) -> Transition:
    """Two double wells coupled with strength `gamma` (Bréhier §5.3).

    `coordinate` is "from_a", "to_b", "abscissa" or "magnetization".
    """

    def potential(gamma: float, position: Array) -> Array:
        x, y = position
        return gamma * (x - y) ** 2 + (x**4 / 4 - x**2 / 2 + y**4 / 4 - y**2 / 2) / 2

    # Partial makes gamma a leaf of the problem, so that a new value compiles nothing.
    coupled = Partial(potential, positive_number("gamma", gamma))
    far = math.sqrt(7.6)
    z_max = {"from_a": far, "to_b": far, "abscissa": 0.9, "magnetization": 0.9}
    return _between_wells(coupled, beta, (-0.9, -0.9), (-1.0, -1.0), (1.0, 1.0), coordinate, z_max)


def gaussian_bridge(kappa: int = 50, level: float = 20.0) -> Transition:
    """A Gaussian walk of `kappa` free steps, tied to 0 at both ends, passes `level` (§3.5.4)."""
    kappa = whole_number("kappa", kappa)

    def step(key: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, steps_left = state
        shrink = (steps_left - 1) / steps_left
        return shrink * x + jnp.sqrt(shrink) * jax.random.normal(key), steps_left - 1

    return Transition(
        dynamics=MarkovChain(step),
        start=(0.0, kappa + 1),
        coordinate=lambda state: state[0],
        in_a=lambda state: state[1] == 0,
        in_b=Partial(lambda level, state: state[0] > level, level),
        z_max=level,
    )


def _between_wells(
    potential: Callable[..., Array],
    beta: float,
    start: Point,
    a: Point,
    b: Point,
    coordinate: str,
    z_max: dict[str, float],
) -> Transition:
    """From `start` to the disc of radius 0.05 around `b`, before the one around `a`."""
    if coordinate not in z_max:
        raise ValueError(f"coordinate must be one of {', '.join(z_max)}; not {coordinate!r}.")

    def squared_distance(x: Array, centre: Point) -> Array:
        return (x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2

    coordinates = {
        "from_a": lambda x: jnp.sqrt(squared_distance(x, a)),
        "to_b": lambda x: math.dist(a, b) - jnp.sqrt(squared_distance(x, b)),
        "abscissa": lambda x: x[0],
        "magnetization": lambda x: (x[0] + x[1]) / 2,
    }
    return Transition(
        dynamics=OverdampedLangevin(potential, beta=beta, dt=0.05),
        start=jnp.array(start),
        coordinate=coordinates[coordinate],
        in_a=lambda x: squared_distance(x, a) < 0.05**2,
        in_b=lambda x: squared_distance(x, b) < 0.05**2,
        z_max=z_max[coordinate],
    )
