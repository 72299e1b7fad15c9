"""An outside simulator: a gold atom hops on an aluminium surface, with forces from ASE's EMT.

    pip install ase
    python examples/ase_adatom.py

The surface is held fixed and the adatom follows overdamped Langevin dynamics. Each step costs a
call to ASE, so the run uses `replay=False` and pays for no step twice. It takes two minutes.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from ase import units
from ase.build import add_adsorbate, fcc100
from ase.calculators.emt import EMT

import amsjax

MOBILITY_TIMES_STEP = 0.08  # in Å² per eV


class Surface:
    def __init__(self, kelvin: float) -> None:
        self.atoms = fcc100("Al", size=(2, 2, 2), vacuum=6.0)
        add_adsorbate(self.atoms, "Au", height=1.7, position="hollow")
        self.atoms.calc = EMT()
        self.hollow = self.atoms.positions[-1].copy()
        self.spacing = self.atoms.cell[0, 0] / 2
        self.spread = np.sqrt(2 * MOBILITY_TIMES_STEP * units.kB * kelvin)

    def force(self, offset: np.ndarray) -> np.ndarray:
        self.atoms.positions[-1] = self.hollow + offset
        return self.atoms.get_forces()[-1]

    def step(self, seeds: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Move a batch of adatoms, each given by its offset from the hollow site."""
        forces = np.array([self.force(offset) for offset in offsets])
        kicks = np.array([np.random.default_rng(seed).standard_normal(3) for seed in seeds])
        return offsets + MOBILITY_TIMES_STEP * forces + self.spread * kicks


def hop(kelvin: float = 600.0) -> amsjax.Transition:
    """From beside a hollow site to well past one of its four bridges, before falling back."""
    surface = Surface(kelvin)
    return amsjax.Transition(
        dynamics=amsjax.MarkovChain(amsjax.external_step(surface.step)),
        start=jnp.array([0.35, 0.0, 0.0]),
        coordinate=lambda offset: jnp.abs(offset[:2]).max(),
        in_a=lambda offset: jnp.abs(offset[:2]).max() < 0.25,
        z_max=0.7 * surface.spacing,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kelvin", type=float, default=600.0)
    parser.add_argument("--replicas", type=int, default=20)
    parser.add_argument("--runs", type=int, default=20)
    given = parser.parse_args()
    sizes = {"n_replicas": given.replicas, "n_runs": given.runs}
    print(amsjax.ams(jax.random.key(0), hop(given.kelvin), replay=False, **sizes))


if __name__ == "__main__":
    main()
