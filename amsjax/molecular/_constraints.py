"""Bonds of fixed length, for arrays [atom, 3, lane].

A hydrogen hardly moves the atom that holds it, so its constraint barely disturbs the others. All
are then solved at once, a fixed number of times.
"""

import math
from typing import Any

import numpy as np
from jax import Array

from amsjax._xla.kernels import computed_once
from amsjax.molecular._reading import unsupported
from amsjax.molecular._tables import Tables
from amsjax.molecular._vectors import column, combinations, differences, dot, onto_atoms

_TOLERANCE = 1e-5  # OpenMM's own
_LARGEST_COSINE = 0.55  # between two bonds of one atom
_MOST_COUPLING = 0.7
_FEWEST_ROUNDS = 3  # for the curvature alone


def count_rounds(tables: Tables) -> int:
    """Enough for the tolerance, given by how much one round may disturb the next."""
    atoms, inverse = tables.constraints.atoms, tables.inverse_masses
    if not len(atoms):
        return 0
    others = np.bincount(atoms.ravel())[atoms] - 1
    is_coupled = (others > 0).all(axis=1) | (inverse[atoms] == 0).any(axis=1)
    if not is_coupled.any():
        coupling = _LARGEST_COSINE * (others * inverse[atoms]).sum(1) / inverse[atoms].sum(1)
        is_coupled = coupling > _MOST_COUPLING
    if is_coupled.any():
        first, second = atoms[is_coupled.argmax()]
        raise unsupported(
            f"the constraint between atoms {first} and {second}, only those of constraints=HBonds "
            "with no rigid water"
        )
    return max(math.ceil(math.log(_TOLERANCE, max(coupling.max(), 1e-9))), _FEWEST_ROUNDS)


def held(tables: Tables, positions: Array, moves: Array, are_velocities: bool = False) -> Array:
    """The moves from these positions, mended along the bonds so that they keep their lengths."""
    (atoms, length), inverse = tables.constraints, tables.inverse_masses
    if not len(atoms):
        return moves
    bond = differences(positions, atoms)
    reduced_mass = column(1 / inverse[atoms].sum(axis=1), bond)

    free = change = differences(moves, atoms)
    if are_velocities:
        reduced_mass = computed_once(reduced_mass / dot(bond, bond))
    pushes: Any = 0
    for round_ in range(count_rounds(tables)):
        if round_:
            change = combinations(pushes, _responses(tables), free)
        excess = dot(bond, change)
        if not are_velocities:
            new = bond + change
            excess = (dot(new, new) - column(length**2, bond)) / (2 * dot(bond, new))
        pushes = computed_once(pushes + computed_once(reduced_mass * excess) * bond)
    return moves - column(inverse, moves) * onto_atoms([pushes], atoms, len(positions))


def _responses(tables: Tables) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each bond, the pushes that change it, and by how much."""
    atoms = tables.constraints.atoms
    incidence = np.zeros((len(atoms), len(tables.masses)))
    np.put_along_axis(incidence, atoms, [[-1, 1]], axis=1)
    matrix = -(incidence * tables.inverse_masses) @ incidence.T
    return [(np.flatnonzero(row), row[row != 0]) for row in matrix]
