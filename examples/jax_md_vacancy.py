"""A JAX MD integrator as the step: an atom hops into a vacancy of a Lennard-Jones crystal.

    pip install jax-md
    python examples/jax_md_vacancy.py

Two things differ from plain JAX MD. The key of each step replaces the generator in the integrator's
state, or all copies of a path would get the same noise. And `valid` makes a neighbour list that has
overflowed an error, where it would silently drop forces.
"""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax_md import energy, simulate, space

import amsjax

SIDE, SPACING, DT, SUBSTEPS = 6, 1.12, 0.005, 10


def hop(temperature: float = 0.3, spare_room: float = 1.5) -> amsjax.Transition:
    """The atom beside the vacancy, from a fifth of the way there until it falls back or arrives."""
    row, column = np.divmod(np.arange(SIDE**2), SIDE)
    sites = SPACING * np.stack([column + row % 2 / 2, row * 3**0.5 / 2], axis=1)
    box = SPACING * SIDE * np.array([1, 3**0.5 / 2], np.float32)
    positions = np.delete(sites, 1, axis=0).astype(np.float32)  # atom 0 has the gap to its right
    positions[0, 0] += 0.2 * SPACING

    displacement, shift = space.periodic(box)
    lister, potential = energy.lennard_jones_neighbor_list(
        displacement, box, r_onset=1.7, r_cutoff=2.0, dr_threshold=0.3,
        capacity_multiplier=spare_room, disable_cell_list=True,
    )  # fmt: skip
    begin, advance = simulate.nvt_langevin(potential, shift, DT, temperature, gamma=10.0)
    neighbours = lister.allocate(jnp.asarray(positions))

    def start(key: Array) -> Any:
        return begin(key, jnp.asarray(positions), neighbor=neighbours), neighbours

    def step(key: Array, state: Any) -> Any:
        def one(_: Array, state: Any) -> Any:
            atoms = advance(state[0], neighbor=state[1])
            return atoms, state[1].update(atoms.position)

        return jax.lax.fori_loop(0, SUBSTEPS, one, (state[0].set(rng=key), state[1]))

    def progress(state: Any) -> Array:
        """Against the rest of the crystal, which drifts."""
        moves = jax.vmap(displacement)(state[0].position, positions)[:, 0]
        return 0.2 + (moves[0] - moves[1:].mean()) / SPACING

    return amsjax.Transition(
        dynamics=amsjax.MarkovChain(step, dt=SUBSTEPS * DT),
        start=start,
        coordinate=progress,
        in_a=lambda state: progress(state) < 0.05,
        z_max=0.8,
        valid=lambda state: state[1].did_buffer_overflow == 0,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--temperature", type=float, default=0.3)
    parser.add_argument("--runs", type=int, default=40)
    given = parser.parse_args()
    print(amsjax.ams(jax.random.key(0), hop(given.temperature), n_runs=given.runs))


if __name__ == "__main__":
    main()
