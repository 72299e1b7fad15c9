"""From an OpenMM `System` to tables. What has no table is refused, and never left out."""

import collections
import re
from typing import Any

import numpy as np

from amsjax.molecular._openmm import import_openmm, in_md_units
from amsjax.molecular._tables import (
    COULOMB,
    Constraints,
    Pairs,
    Solvent,
    Springs,
    Tables,
    Torsions,
)

MOST_ATOMS = 4000  # the tables of pairs take 24 bytes for each
BORN_OFFSET = 0.009
_OUTSIDE = "Make OpenMM the simulator instead, with amsjax.molecular.from_context."
_KNOWN = {
    *("HarmonicBondForce", "HarmonicAngleForce", "PeriodicTorsionForce", "NonbondedForce"),
    *("GBSAOBCForce", "CustomGBForce", "CMMotionRemover"),
}
_RESCALINGS = {"GBSAOBC1Force": (0.8, 0.0, 2.909125), "GBSAOBC2Force": (1.0, 0.8, 4.85)}
_ACE_TENSION, _AMBER_COULOMB = 28.3919551, 138.935485  # as the custom forces have them


def unsupported(what: str) -> ValueError:
    return ValueError(f"from_openmm does not support {what}. {_OUTSIDE}")


def read_system(system: Any) -> Tables:
    if not isinstance(system, import_openmm().System):
        raise TypeError(
            f"system must be an openmm.System, as createSystem gives, not {type(system).__name__}."
        )
    n_atoms, forces = system.getNumParticles(), collections.defaultdict(list)
    if not 2 <= n_atoms <= MOST_ATOMS:
        raise unsupported(f"{n_atoms:,} atoms, only 2 to {MOST_ATOMS:,}")
    for force in system.getForces():
        _require_known(force, n_atoms)
        forces[type(force).__name__].append(force)
    if sites := [i for i in range(n_atoms) if system.isVirtualSite(i)]:
        raise unsupported(f"virtual sites, such as particle {sites[0]}")

    def terms(name: str, kind: str, width: int) -> np.ndarray:
        return np.concatenate(
            [np.zeros((0, width)), *(_rows(f, kind, width) for f in forces[name])]
        )

    bonds, angles = terms("HarmonicBondForce", "Bond", 4), terms("HarmonicAngleForce", "Angle", 5)
    held = _rows(system, "Constraint", 3)
    return Tables(
        read_masses(system),
        Springs(bonds[:, :2].astype(int), *bonds[:, 2:].T),
        Springs(angles[:, :3].astype(int), *angles[:, 3:].T),
        _torsions(terms("PeriodicTorsionForce", "Torsion", 7)),
        Pairs(*sum(map(_pairs, forces["NonbondedForce"]), np.zeros((3, n_atoms, n_atoms)))),
        (
            *map(_built_in_solvent, forces["GBSAOBCForce"]),
            *map(_amber_solvent, forces["CustomGBForce"]),
        ),
        Constraints(held[:, :2].astype(int), held[:, 2]),
        bool(forces["CMMotionRemover"]),
    )


def read_masses(system: Any) -> np.ndarray:
    masses = map(system.getParticleMass, range(system.getNumParticles()))
    return np.array(list(map(in_md_units, masses)), float)


def read_bonds(system: Any) -> np.ndarray:
    """The pairs of atoms with a harmonic bond or a constraint."""
    forces = (f for f in system.getForces() if type(f).__name__ == "HarmonicBondForce")
    tables = _rows(system, "Constraint", 3), *(_rows(force, "Bond", 4) for force in forces)
    return np.concatenate([table[:, :2] for table in tables]).astype(int)


def _require_known(force: Any, n_atoms: int) -> None:
    kind = type(force).__name__
    name = f"the {kind}" + (f" {force.getName()!r}" if force.getName() != kind else "")
    if kind not in _KNOWN:
        raise unsupported(name)
    if hasattr(force, "getNonbondedMethod"):
        if force.getNonbondedMethod() != force.NoCutoff:
            raise unsupported(f"the cutoff of {name}, only nonbondedMethod=NoCutoff")
        if force.getNumParticles() != n_atoms:
            raise ValueError(
                f"The system has {n_atoms} particles, and {name} {force.getNumParticles()}."
            )
    if force.usesPeriodicBoundaryConditions():
        raise unsupported(f"the periodic box of {name}")
    if kind == "NonbondedForce":
        if force.getNumParticleParameterOffsets() or force.getNumExceptionParameterOffsets():
            raise unsupported(f"the parameter offsets of {name}")
        if not force.getIncludeDirectSpace():
            raise unsupported(f"{name} without its direct space")


def _rows(owner: Any, kind: str, width: int) -> np.ndarray:
    """What `owner.get<kind>Parameters` gives for each index."""
    read, count = getattr(owner, f"get{kind}Parameters"), getattr(owner, f"getNum{kind}s")()
    rows = np.array([list(map(in_md_units, read(i))) for i in range(count)], float)
    if not np.isfinite(rows).all():
        row = np.argwhere(~np.isfinite(rows))[0, 0]
        raise ValueError(f"{kind} {row} of the {type(owner).__name__} is not finite: {rows[row]}.")
    return rows.reshape(count, width)


def _torsions(rows: np.ndarray) -> Torsions:
    """From terms height × (1 + cos(periodicity × φ − phase))."""
    rows = rows[rows[:, 6] != 0]
    atoms, term = np.unique(rows[:, :4].astype(int), axis=0, return_inverse=True)
    periodicity, phase, height = rows[:, 4].astype(int), rows[:, 5], rows[:, 6]
    cosines, sines = np.zeros((2, np.abs(periodicity).max(initial=1) + 1, len(atoms)))
    np.add.at(cosines[0], term.ravel(), height)
    place = np.abs(periodicity), term.ravel()
    np.add.at(cosines, place, height * np.cos(phase))
    np.add.at(sines, place, height * np.sin(phase) * np.sign(periodicity))
    return Torsions(atoms, cosines, sines)


def _pairs(force: Any) -> np.ndarray:
    charge, sigma, epsilon = _rows(force, "Particle", 3).T
    mixed = np.stack(
        [
            np.outer(charge, charge),
            np.add.outer(sigma, sigma) / 2,
            np.outer(epsilon, epsilon) ** 0.5,
        ]
    )
    exceptions = _rows(force, "Exception", 5)
    first, second = exceptions[:, :2].astype(int).T
    mixed[:, first, second] = mixed[:, second, first] = exceptions[:, 2:].T
    charges, sigma, epsilon = mixed * (1 - np.eye(len(charge)))
    return np.stack([COULOMB * charges, 4 * epsilon * sigma**12, 4 * epsilon * sigma**6])


def _built_in_solvent(force: Any) -> Solvent:
    dielectrics = force.getSoluteDielectric(), force.getSolventDielectric()
    tension = 4 * np.pi * in_md_units(force.getSurfaceAreaEnergy())
    charge, radius, scale = _rows(force, "Particle", 3).T
    return Solvent(
        charge, radius, scale, _RESCALINGS["GBSAOBC2Force"], *dielectrics, 0, tension, True
    )


def _amber_solvent(force: Any) -> Solvent:
    """OpenMM writes OBC as a custom force too. It is one if OpenMM would write it just so."""
    from openmm.app.internal import customgbforces

    own = _expressions(force)
    numbers = dict(re.findall(r"(\w+)=([-+.\de]+)(?=;|')", repr(own)))
    solute, solvent, kappa = (
        float(numbers.get(name, 0)) for name in ("soluteDielectric", "solventDielectric", "kappa")
    )
    for name, rescaling in _RESCALINGS.items():
        for surface, tension in ("ACE", _ACE_TENSION), (None, 0.0):
            model = getattr(customgbforces, name)(solvent, solute, surface, kappa=abs(kappa))
            if _expressions(model) == own:
                charge, inner, scaled = _rows(force, "Particle", 3).T
                atoms = (
                    charge * (_AMBER_COULOMB / COULOMB) ** 0.5,
                    inner + BORN_OFFSET,
                    scaled / inner,
                )
                return Solvent(*atoms, rescaling, solute, solvent, kappa, tension, False)
    raise unsupported("a CustomGBForce other than OpenMM's own OBC1 and OBC2")


def _expressions(force: Any) -> list[Any]:
    return [
        *map(force.getPerParticleParameterName, range(force.getNumPerParticleParameters())),
        *map(force.getComputedValueParameters, range(force.getNumComputedValues())),
        *map(force.getEnergyTermParameters, range(force.getNumEnergyTerms())),
    ]
