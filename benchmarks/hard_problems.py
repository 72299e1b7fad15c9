"""The problems on which guided sampling is measured, each with its best known coordinate."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

import amsjax
from amsjax import models
from examples import lennard_jones


class Case(NamedTuple):
    problem: amsjax.Transition
    exact: float | None
    ams_runs: int
    guided_runs: int = 500


def well_with_inertia(beta: float) -> amsjax.Transition:
    """The coordinate is the energy, counted on upward once the top has been passed."""

    def potential(x: Array) -> Array:
        return (x**2 - 1) ** 2

    def energy(state: tuple[Array, Array]) -> Array:
        return potential(state[0]) + state[1] ** 2 / 2

    return amsjax.Transition(
        amsjax.UnderdampedLangevin(potential, beta=beta, dt=0.05, friction=1.0),
        start=(-0.85, 0.3),
        coordinate=lambda state: jnp.where(state[0] > 0, 1.5 + state[0], energy(state)),
        in_a=lambda state: (state[0] < 0) & (energy(state) < 0.05),
        in_b=lambda state: state[0] > 0.9,
        z_max=2.0,
    )


def stationary_maximum(level: float) -> amsjax.Transition:
    spread = 0.1 / (1 - 0.99**2) ** 0.5
    return amsjax.Transition(
        amsjax.Diffusion(lambda x: -x, 1.0, dt=0.01),
        start=lambda key: spread * jax.random.normal(key),
        in_b=lambda x: x > level,
        horizon=5.0,
    )


CASES: dict[str, Callable[[], Case]] = {
    "bi-channel 8.67": lambda: Case(models.bichannel(8.67, "from_a"), 1.674e-9, 20_000, 2000),
    "bi-channel 10": lambda: Case(models.bichannel(10.0, "from_a"), 6.21e-11, 20_000, 2000),
    "Allen-Cahn": lambda: Case(models.allen_cahn(80, 0.1, "from_a"), 7.905e-9, 2000),
    "inertia": lambda: Case(well_with_inertia(14.0), None, 4000),
    "Lennard-Jones": lambda: Case(lennard_jones.cluster(12.0), None, 2048, 512),
    "maximum 4": lambda: Case(stationary_maximum(4.0), 8.5981e-7, 0),
    "maximum 5": lambda: Case(stationary_maximum(5.0), 1.2429e-10, 0),
}
