"""The energy of a molecule and its gradient, for positions [atom, 3, lane]."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax.molecular import _bonded, _nonbonded
from amsjax.molecular._tables import Pairs, Tables
from amsjax.molecular._vectors import differences, onto_atoms

_MOST_ATOMS_WITH_A_LIST = 48  # a list meets each pair once, but outgrows the cache


def energy_and_gradient(tables: Tables, positions: Array) -> tuple[Array, Array]:
    energies = [jnp.zeros_like(positions[:1, :1])]
    slopes: list[Array] = []
    ends: list[Any] = []
    for function, own_ends in _listed_terms(tables):
        energy, own_slopes = function(*(differences(positions, pairs) for pairs in own_ends))
        energies, slopes, ends = [*energies, energy], slopes + own_slopes, ends + own_ends
    gradient = jnp.zeros_like(positions)
    if ends:
        gradient = onto_atoms(slopes, np.concatenate(ends), len(positions))
    dense = [_nonbonded.solvation(solvent, positions) for solvent in tables.solvents]
    if len(positions) > _MOST_ATOMS_WITH_A_LIST and np.any(tables.pairs):
        dense.append(_nonbonded.all_pairs(tables.pairs, positions))
    for energy, own_gradient in dense:
        energies, gradient = [*energies, energy], gradient + own_gradient
    return jnp.concatenate(energies).sum(axis=(0, 1)), gradient


def operations(tables: Tables) -> int:
    """Roughly, for one lane."""
    n_terms = sum(len(table.atoms) for table in (tables.bonds, tables.angles, tables.torsions))
    return 100 * n_terms + (20 + 200 * len(tables.solvents)) * len(tables.masses) ** 2


def _listed_terms(tables: Tables) -> list[tuple[Callable[..., Any], list[np.ndarray]]]:
    """Each kind of term that there is, with the two ends of each of its vectors."""
    kinds: list[Any] = [
        (_bonded.bonds, tables.bonds, tables.bonds.atoms, [[0, 1]]),
        (_bonded.angles, tables.angles, tables.angles.atoms, [[1, 0], [1, 2]]),
        (_bonded.torsions, tables.torsions, tables.torsions.atoms, [[0, 1], [1, 2], [2, 3]]),
    ]
    if len(tables.masses) <= _MOST_ATOMS_WITH_A_LIST:
        atoms = np.argwhere(np.triu(np.any(tables.pairs, axis=0)))
        listed = Pairs(*(table[*atoms.T] for table in tables.pairs))
        kinds.append((_nonbonded.listed_pairs, listed, atoms, [[0, 1]]))
    return [
        (functools.partial(function, table), [atoms[:, pair] for pair in vectors])
        for function, table, atoms, vectors in kinds
        if len(atoms)
    ]
