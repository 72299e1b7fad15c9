"""Seven Lennard-Jones atoms in the plane lose their hexagonal shape.

    python examples/lennard_jones.py
    amsjax run examples/lennard_jones.py:cluster --beta 12 --runs 100

The hexagon is the most compact shape: its moment of inertia is 7.5, and that of every other local
minimum is above 9.1. The moment ignores rotation and the order of the atoms, which makes it a
usable coordinate. In the cold it leaves a heavy tail, which amsjax warns of; benchmarks/guided.py
learns a guide instead.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import amsjax

FIRST, SECOND = np.triu_indices(7, 1)
HEXAGON, OTHER_SHAPES = 7.65, 9.1


def squared_distances(atoms: Array) -> Array:
    return jnp.sum((atoms[FIRST] - atoms[SECOND]) ** 2, axis=1)


def energy(atoms: Array) -> Array:
    attraction = (1 / squared_distances(atoms)) ** 3
    return 4 * jnp.sum(attraction**2 - attraction)


def inertia(atoms: Array) -> Array:
    return jnp.sum((atoms - atoms.mean(axis=0)) ** 2)


def cluster(beta: float = 12.0) -> amsjax.Transition:
    """From a slightly swollen hexagon to another shape, before it is a tight hexagon again."""
    angles = np.arange(6) * np.pi / 3
    ring = 1.135 * np.column_stack([np.cos(angles), np.sin(angles)])
    return amsjax.Transition(
        dynamics=amsjax.OverdampedLangevin(energy, beta=beta, dt=0.001),
        start=jnp.array([[0.0, 0.0], *ring]),
        coordinate=inertia,
        in_a=lambda atoms: inertia(atoms) < HEXAGON,
        z_max=OTHER_SHAPES,
    )


def main() -> None:
    direct_key, warm_key, cold_key = jax.random.split(jax.random.key(0), 3)
    print("Warm, beta = 6, by direct simulation:")
    print(amsjax.monte_carlo(direct_key, cluster(6.0), n_samples=500_000))
    print("\nThe same by splitting:")
    print(amsjax.ams(warm_key, cluster(6.0), n_runs=256))
    print("\nCold, beta = 12, where direct simulation would need a billion paths:")
    watch = {
        "duration": amsjax.Observable.duration(),
        "peak energy": amsjax.Observable.maximum(energy),
    }
    print(amsjax.ams(cold_key, cluster(12.0), n_runs=1024, observables=watch))


if __name__ == "__main__":
    main()
