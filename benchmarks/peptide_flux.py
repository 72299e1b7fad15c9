"""The dipeptide's mean time by a method that shares only the dynamics with `transition_time`.

A bias flattens the free energy along φ, so that plain trajectories sample the barrier. Paths run
forward and backward from there, and those that join A to B give the flux at equilibrium. The way
round through 180° is left out: its barrier is over 7 kT higher at 400 K.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax import molecular
from benchmarks import peptides
from benchmarks.peptides import PHI

LANES, DT, LOOK = 32, 0.001, 20
_HARMONICS = np.arange(1, 9)
_SLAB = np.radians(22)  # around φ = 0, and wide enough that no look steps over it
_LOOKS_OF_A_SHOT = 22


def mean_time(kelvin: float, seed: int = 0, n_shots: int = 8192) -> tuple[float, float]:
    """In ps, with its standard error from the spread between the lanes."""
    system, x = peptides.peptide()
    fine, coarse = (
        molecular.from_openmm(system, x, temperature=kelvin, friction=1, dt=DT, substeps=n)
        for n in (2, LOOK)
    )
    keys = iter(jax.random.split(jax.random.key(seed), 100 + n_shots))
    positions, weights = _equilibrium(fine, 0.00831446 * kelvin, keys)
    phi = np.asarray(PHI(positions))
    on_the_side_of_a = (weights * ((phi < 0) | (phi > np.radians(130)))).sum(axis=0)
    in_slab = np.argwhere(abs(phi) < _SLAB)
    times, lanes = np.random.default_rng(seed).choice(in_slab, n_shots).T
    shoot = jax.jit(lambda x, key: _crossings(coarse, x, key))
    batches = positions[times, lanes].reshape(-1, LANES, *x.shape)
    crossings = np.concatenate([shoot(batch, next(keys)) for batch in batches])
    flux = np.bincount(lanes, crossings * weights[times, lanes], LANES) * len(in_slab) / n_shots
    per_look = flux.sum() / on_the_side_of_a.sum()
    error = np.std(flux - per_look * on_the_side_of_a, ddof=1) * LANES**0.5 / flux.sum()
    return LOOK * DT / per_look, error * LOOK * DT / per_look


def _waves(phi: Any) -> Array:
    angles = _HARMONICS * phi[..., None]
    return jnp.concatenate([jnp.cos(angles), jnp.sin(angles)], axis=-1)


def _equilibrium(molecule: Any, thermal_energy: float, keys: Any) -> tuple[np.ndarray, np.ndarray]:
    """Positions [time, lane] under a bias that is first fitted, and the weights that undo it."""

    def kicked_step(key: Array, state: Any, bias: Array) -> Any:
        slope = jax.grad(lambda x: thermal_energy * _waves(PHI(x)) @ bias)(state.positions)
        kick = molecule.dynamics.dt * slope / molecule.masses[:, None]
        return molecule.dynamics.step(key, state._replace(velocities=state.velocities - kick))

    @jax.jit
    def roam(states: Any, bias: Array, key: Array) -> Any:
        def step(states: Any, keys: Array) -> Any:
            return jax.vmap(kicked_step, (0, 0, None))(keys, states, bias), None

        def frame(states: Any, keys: Array) -> Any:
            states = lax.scan(step, states, keys)[0]
            return states, states.positions

        return lax.scan(frame, states, jax.random.split(key, (400, 25, LANES)))

    states = jax.vmap(molecule.start)(jax.random.split(next(keys), LANES))
    edges, bias = np.linspace(-np.pi, np.pi, 73), np.zeros(2 * len(_HARMONICS))
    design = _waves((edges[1:] + edges[:-1]) / 2)
    for gain in [0.9] * 10 + [0.5] * 4:
        states, frames = roam(states, bias, next(keys))
        counts = np.histogram(PHI(frames[50:]), edges)[0]
        excess = np.log(np.maximum(counts, counts.mean() / 40))
        bias = bias + gain * np.linalg.lstsq(design, excess - excess.mean())[0]
    kept = []
    for _ in range(40):
        states, frames = roam(states, bias, next(keys))
        kept.append(np.asarray(frames))
    positions = np.concatenate(kept)
    return positions, np.exp(np.asarray(_waves(PHI(positions))) @ bias)


def _crossings(molecule: Any, positions: Array, key: Array) -> Array:
    """For each start, its share of a path from A to B: half, as the path may run either way."""
    problem, keys = peptides.flip(molecule), jax.random.split(key, (3, _LOOKS_OF_A_SHOT, LANES))
    resting = jax.vmap(molecule.start)(keys[0, 0])._replace(positions=positions)
    forward = jax.vmap(molecule.refresh)(keys[0, 1], resting)
    # The velocities are half a kick behind, so reversing them adds a whole one.
    kick = DT * jax.vmap(jax.grad(molecule.energy))(positions) / molecule.masses[:, None]
    backward = forward._replace(velocities=kick - forward.velocities)

    def follow(states: Any, keys: Array) -> tuple[Array, Array]:
        def look(states: Any, keys: Array) -> Any:
            states = jax.vmap(molecule.dynamics.step)(keys, states)
            return states, (PHI(states), problem.in_a(states) | problem.in_b(states))

        phi, is_over = lax.scan(look, states, keys)[1]
        last = jnp.where(is_over.any(axis=0), is_over.argmax(axis=0), len(phi) - 1)
        in_slab = (abs(phi) < _SLAB) & (jnp.arange(len(phi))[:, None] <= last)
        return abs(phi[last, jnp.arange(LANES)] - 1.1) < 1.1, in_slab.sum(axis=0)

    (to_b, after), (from_b, before) = follow(forward, keys[1]), follow(backward, keys[2])
    return 0.5 * (to_b != from_b) / (1 + before + after)
