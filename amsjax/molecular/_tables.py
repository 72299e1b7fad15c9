"""A molecule as plain NumPy tables, in nm, ps, amu, e and kJ/mol."""

from typing import NamedTuple

import numpy as np

COULOMB = 138.93545764438198
BOLTZMANN = 0.00831446261815324


class Springs(NamedTuple):
    """Bonds or angles, of energy stiffness × (value − rest)² / 2."""

    atoms: np.ndarray  # [term, 2 or 3]
    rest: np.ndarray
    stiffness: np.ndarray


class Torsions(NamedTuple):
    """Each set of four atoms once, with the Fourier series of all its terms."""

    atoms: np.ndarray  # [term, 4]
    cosines: np.ndarray  # [periodicity from 0, term]
    sines: np.ndarray


class Pairs(NamedTuple):
    """Symmetric [atom, atom], of energy charges / r + repulsion / r¹² − attraction / r⁶."""

    charges: np.ndarray
    repulsion: np.ndarray
    attraction: np.ndarray


class Solvent(NamedTuple):
    """The generalised Born model of Onufriev, Bashford and Case."""

    charge: np.ndarray
    radius: np.ndarray
    scale: np.ndarray
    rescaling: tuple[float, float, float]  # their α, β and γ
    solute_dielectric: float
    solvent_dielectric: float
    screening: float  # the inverse Debye length
    tension: float  # 4π times the energy of a unit of surface
    counts_engulfed: bool  # the shell around an atom that lies wholly within another


class Constraints(NamedTuple):
    atoms: np.ndarray  # [constraint, 2]
    length: np.ndarray


class Tables(NamedTuple):
    masses: np.ndarray  # 0 for an atom that is held still
    bonds: Springs
    angles: Springs
    torsions: Torsions
    pairs: Pairs
    solvents: tuple[Solvent, ...]
    constraints: Constraints
    removes_drift: bool

    @property
    def inverse_masses(self) -> np.ndarray:
        return np.divide(1, self.masses, np.zeros_like(self.masses), where=self.masses > 0)
