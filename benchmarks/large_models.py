"""A lattice, a field and a cluster, written as their users would write them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import amsjax


def ising(side: int = 46) -> amsjax.Transition:
    """Nucleation against a field, at 0.8 of the critical temperature. A step is a sweep."""
    beta, field = 0.55, 0.1
    is_black = np.indices((side, side)).sum(axis=0) % 2 == 0

    def sweep(key: Array, spins: Array) -> Array:
        for colour, own in zip((is_black, ~is_black), jax.random.split(key), strict=True):
            around = sum(jnp.roll(spins, shift, axis) for shift in (1, -1) for axis in (0, 1))
            chance = jnp.exp(-2 * beta * spins * (around + field))
            flips = colour & (jax.random.uniform(own, spins.shape) < chance)
            spins = jnp.where(flips, -spins, spins)
        return spins

    def up(spins: Array) -> Array:
        return jnp.mean(spins > 0)

    start = -np.ones((side, side), np.float32)
    start[: side // 6, : side // 6] = 1
    return amsjax.Transition(
        amsjax.MarkovChain(sweep), start, up, in_a=lambda spins: up(spins) < 0.022, z_max=0.3
    )


def spectral_field(size: int = 1024) -> amsjax.Transition:
    """An Allen–Cahn field on a ring flips from −1 to +1. The Laplacian is implicit, by FFT."""
    dt, length, temperature = 0.02, 5.0, 0.15
    waves = 2 * np.pi / length * np.arange(size // 2 + 1)
    damping = (1 / (1 + dt * waves**2)).astype(np.float32)
    spread = (2 * temperature * dt * size / length) ** 0.5

    def step(key: Array, u: Array) -> Array:
        pushed = u + dt * (u - u**3) + spread * jax.random.normal(key, u.shape)
        return jnp.fft.irfft(damping * jnp.fft.rfft(pushed), size)

    start = np.full(size, -0.8, np.float32)
    return amsjax.Transition(
        amsjax.MarkovChain(step), start, jnp.mean, in_a=lambda u: u.mean() < -0.9, z_max=0.5
    )


def icosahedron() -> amsjax.Transition:
    """Thirteen Lennard-Jones atoms in space swell, until one leaves the shell."""
    first, second = np.triu_indices(13, 1)

    def potential(x: Array) -> Array:
        inverse = jnp.sum((x[first] - x[second]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(inverse**2 - inverse)

    def inertia(x: Array) -> Array:
        return jnp.sum((x - x.mean(axis=0)) ** 2)

    golden = (1 + 5**0.5) / 2
    corners = [
        np.roll([0, a, b * golden], turn)
        for a, b, turn in itertools.product((1, -1), (1, -1), range(3))
    ]
    start = 1.112 * np.array([[0, 0, 0], *corners], np.float32) / np.hypot(1, golden)
    return amsjax.Transition(
        amsjax.OverdampedLangevin(potential, beta=6.0, dt=2e-4),
        start.astype(np.float32),
        inertia,
        in_a=lambda x: inertia(x) < 14.6,
        z_max=16.2,
    )
