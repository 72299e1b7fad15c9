"""Capped chains of alanine, built from bond lengths and angles. The shortest is the dipeptide."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import openmm
from openmm import app, unit

import amsjax
from amsjax import molecular

PHI, PSI = molecular.dihedral(4, 6, 8, 14), molecular.dihedral(6, 8, 14, 16)
THETA = molecular.dihedral(5, 4, 6, 8)
# With three more, about the bonds on each side of the first nitrogen.
OTHERS = (4, 6, 8, 10), (1, 4, 6, 8), (7, 6, 8, 9)
DIHEDRALS = PHI, PSI, THETA, *(molecular.dihedral(*atoms) for atoms in OTHERS)


def alanine_chain(n_residues: int = 1) -> tuple[Any, np.ndarray]:
    """The topology, and rough positions with φ = −80° and ψ = 75°."""
    topology, x = app.Topology(), {}
    chain = topology.addChain()

    def place(a: Any, b: Any, c: Any, length: float, bend: float, turn: float) -> np.ndarray:
        """The point bonded to c, at this angle with b and this dihedral with a."""
        axis = (c - b) / np.linalg.norm(c - b)
        normal = np.cross(b - a, axis) / np.linalg.norm(np.cross(b - a, axis))
        bend, turn = np.radians([bend, turn])
        around = np.cos(turn) * np.cross(normal, axis) + np.sin(turn) * normal
        return c + length * (np.sin(bend) * around - np.cos(bend) * axis)

    def methyl(a: Any, b: Any, carbon: Any) -> list[np.ndarray]:
        return [place(a, b, carbon, 0.109, 109.5, turn) for turn in (60, 180, 300)]

    def add(name: str, atoms: dict[str, np.ndarray]) -> None:
        residue = topology.addResidue(name, chain)
        for label, position in atoms.items():
            x[topology.addAtom(label, app.Element.getBySymbol(label[0]), residue)] = position

    alpha, c = np.zeros(3), np.array([0.152, 0, 0])
    o = place(np.array([0, 0.1, 0]), alpha, c, 0.123, 121, 0)
    h1, h2, h3 = methyl(o, c, alpha)
    add("ACE", {"H1": h1, "CH3": alpha, "H2": h2, "H3": h3, "C": c, "O": o})
    for residue in range(n_residues + 1):
        n = place(o, alpha, c, 0.134, 116, 180)
        h, alpha = place(alpha, c, n, 0.101, 120, 0), place(alpha, c, n, 0.145, 122, 180)
        if residue == n_residues:
            add(
                "NME",
                {"N": n, "H": h, "C": alpha}
                | dict(zip(("H1", "H2", "H3"), methyl(c, n, alpha), strict=True)),
            )
            break
        ha, beta = place(c, n, alpha, 0.109, 109.5, 40), place(c, n, alpha, 0.153, 110, 160)
        c = place(c, n, alpha, 0.152, 111, -80)
        o = place(n, alpha, c, 0.123, 121, -105)
        side = dict(zip(("HB1", "HB2", "HB3"), methyl(n, alpha, beta), strict=True))
        add("ALA", {"N": n, "H": h, "CA": alpha, "HA": ha, "CB": beta, **side, "C": c, "O": o})
    topology.createStandardBonds()
    return topology, np.array(list(x.values()))


def reference_context(system: Any, positions: Any, kelvin: float = 300, dt: float = 0.001) -> Any:
    integrator = openmm.LangevinMiddleIntegrator(kelvin, 1.0, dt)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(positions)
    return context


def peptide(
    n_residues: int = 1, files: Any = ("amber99sb.xml",), **options: Any
) -> tuple[Any, np.ndarray]:
    """The system, and its positions at a minimum of the energy."""
    topology, positions = alanine_chain(n_residues)
    system = app.ForceField(*files).createSystem(topology, **options)
    context = reference_context(system, positions)
    openmm.LocalEnergyMinimizer.minimize(context, maxIterations=100)
    relaxed = context.getState(getPositions=True).getPositions(asNumpy=True)
    return system, relaxed.value_in_unit(unit.nanometer)


def flip(molecule: Any) -> amsjax.Transition:
    """The first φ turns from between −175° and −65° to between 45° and 75°."""

    def between(low: float, high: float) -> Any:
        return lambda state: (np.radians(low) < PHI(state)) & (PHI(state) < np.radians(high))

    def nearness(state: Any) -> Any:
        return jnp.cos(PHI(state) - np.radians(60))

    a, b = between(-175, -65), between(45, 75)
    return amsjax.Transition(molecule.dynamics, molecule.start, nearness, a, b, z_max=0.96)
