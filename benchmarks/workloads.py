"""The problems that speed is measured on, all through the public interface."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

import amsjax
from amsjax import models


class Workload(NamedTuple):
    problem: Callable[[float], amsjax.Transition]
    c_model: str
    beta: float
    n_replicas: int
    k: int
    n_runs: int


def bichannel_with_sums(beta: float) -> amsjax.Transition:
    """The bi-channel model in the style of NumPy, with sums over small axes."""
    centres = jnp.array([[0, 1 / 3], [0, 5 / 3], [1, 0], [-1, 0]])
    heights = jnp.array([3.0, -3.0, -5.0, -5.0])

    def potential(x: Array) -> Array:
        bumps = heights * jnp.exp(-jnp.sum((x - centres) ** 2, axis=1))
        return 0.2 * jnp.sum((x - centres[0]) ** 4) + jnp.sum(bumps)

    return amsjax.Transition(
        dynamics=amsjax.OverdampedLangevin(potential, beta=beta, dt=0.05),
        start=jnp.array([-0.9, 0.0]),
        coordinate=lambda x: jnp.linalg.norm(x - centres[3]),
        in_a=lambda x: jnp.sum((x - centres[3]) ** 2) < 0.05**2,
        in_b=lambda x: jnp.sum((x - centres[2]) ** 2) < 0.05**2,
        z_max=1.9,
    )


def drift_as_markov_chain(beta: float) -> amsjax.Transition:
    def step(key: Array, x: Array) -> Array:
        return x - 0.1 + (0.2 / beta) ** 0.5 * jax.random.normal(key, x.shape)

    return dataclasses.replace(models.drift(beta), dynamics=amsjax.MarkovChain(step))


WORKLOADS = {
    "bi-channel": Workload(models.bichannel, "bichannel", 8.67, 100, 1, 2000),
    "Allen-Cahn": Workload(models.allen_cahn, "allen_cahn", 40.0, 100, 1, 2000),
    "drift": Workload(models.drift, "drift", 8.0, 100, 1, 20_000),
    "Allen-Cahn, k = 1,000": Workload(models.allen_cahn, "allen_cahn", 40.0, 10_000, 1000, 8),
    "bi-channel with jnp.sum": Workload(bichannel_with_sums, "bichannel", 8.67, 100, 1, 2000),
    "drift as a MarkovChain": Workload(drift_as_markov_chain, "drift", 8.0, 100, 1, 20_000),
}
