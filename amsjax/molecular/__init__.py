"""Molecules from OpenMM: `pip install "amsjax[molecular]"`. Units are nm, ps, K and kJ/mol."""

from amsjax.molecular._context import from_context
from amsjax.molecular._geometry import angle, dihedral, distance
from amsjax.molecular._molecule import Molecule, from_openmm

__all__ = ["Molecule", "angle", "dihedral", "distance", "from_context", "from_openmm"]
