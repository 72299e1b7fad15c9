"""Energies, forces and steps are OpenMM's, and what is not supported is refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import openmm
import pytest
from openmm import app, unit

from amsjax import molecular
from benchmarks.peptides import PHI, peptide, reference_context

SETTINGS = {"temperature": 300, "friction": 1, "dt": 0.001, "substeps": 5}
extended = pytest.mark.extended


def assert_matches_openmm(system, positions):
    molecule = molecular.from_openmm(system, positions, **SETTINGS)
    shaken = positions + np.random.default_rng(0).normal(0, 0.005, positions.shape)
    theirs = reference_context(system, shaken).getState(getEnergy=True, getForces=True)
    forces = theirs.getForces(asNumpy=True)._value
    energy, gradient = jax.value_and_grad(molecule.energy)(jnp.asarray(shaken))
    precision = 1e-9 if gradient.dtype == np.float64 else 1e-4
    assert abs(energy - theirs.getPotentialEnergy()._value) < 100 * precision
    assert np.abs(gradient + forces).max() < precision * np.abs(forces).max()


@pytest.mark.parametrize(
    ("n_residues", "files", "options"),
    [
        (1, ["amber99sb.xml"], {}),
        (1, ["amber14-all.xml", "implicit/obc2.xml"], {"implicitSolventKappa": 1.2}),
        pytest.param(1, ["amber99sb.xml", "amber99_obc.xml"], {}, marks=extended),
        pytest.param(5, ["amber14-all.xml", "implicit/obc1.xml"], {}, marks=extended),
    ],
)
def test_energy_and_forces(n_residues, files, options, x64):
    assert_matches_openmm(*peptide(n_residues, files, **options))


def test_energy_and_forces_in_single_precision():
    assert_matches_openmm(*peptide(1, ["amber14-all.xml"]))


def system_of(masses, *forces):
    system = openmm.System()
    for mass in masses:
        system.addParticle(mass)
    for force in forces:
        system.addForce(force)
    return system


def test_terms_that_amber_lacks(x64):
    """A straight angle, any phase, an atom that engulfs another, and two forces of a kind."""
    angles, torsions = openmm.HarmonicAngleForce(), openmm.PeriodicTorsionForce()
    angles.addAngle(0, 1, 2, np.pi, 300)
    angles.addAngle(1, 2, 3, 0.7, 100)
    for periodicity, phase in (1, 0.4), (6, -2.0), (1, 1.0):
        torsions.addTorsion(4, 1, 2, 3, periodicity, phase, 7.0)
    solvent, charged = openmm.GBSAOBCForce(), [openmm.NonbondedForce() for _ in range(2)]
    for i in range(5):
        solvent.addParticle(0.3 * i - 0.5, 0.6 if i == 1 else 0.12, 0.8)
        for force in charged:
            force.addParticle(0.2 * i - 0.3, 0.1, 0.4 * i)
    charged[0].addException(0, 3, 0.1, 0.2, 0.3)
    positions = np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0], [2, 1, 1], [1, 1, -1]]) * 0.15
    assert_matches_openmm(system_of([12] * 5, angles, torsions, solvent, *charged), positions)


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": app.HBonds},
        pytest.param({"hydrogenMass": 3, "constraints": app.HBonds}, marks=extended),
    ],
)
def test_without_noise_the_steps_are_those_of_openmm(options, x64):
    system, positions = peptide(removeCMMotion=False, **options)
    settings = {"temperature": 1e-12, "friction": 3 / unit.picosecond, "dt": 2 * unit.femtosecond}
    molecule = molecular.from_openmm(system, positions * unit.nanometer, substeps=25, **settings)
    hot = molecular.from_openmm(system, positions, **SETTINGS).start(jax.random.key(0))
    integrator = openmm.LangevinMiddleIntegrator(0, 3, 0.002)
    integrator.setConstraintTolerance(1e-10)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(np.asarray(hot.positions))
    context.setVelocities(np.asarray(hot.velocities))
    integrator.step(25)
    theirs = context.getState(getPositions=True, getVelocities=True)
    ours = molecule.dynamics.step(jax.random.key(1), hot)
    np.testing.assert_allclose(ours.positions, theirs.getPositions(True)._value, atol=1e-5)
    np.testing.assert_allclose(ours.velocities, theirs.getVelocities(True)._value, atol=1e-3)
    assert np.abs(ours.positions - hot.positions).max() > 0.01


def test_the_cuda_program_has_no_scatter():
    system, positions = peptide(1, ["amber99sb.xml", "amber99_obc.xml"], constraints=app.HBonds)
    molecule = molecular.from_openmm(system, positions, **SETTINGS)

    def look(key):
        state = molecule.dynamics.step(key, molecule.start(key))
        return state, jax.grad(lambda state: molecule.features(PHI)(state).sum())(state)

    traced = jax.jit(jax.vmap(look)).trace(jax.random.split(jax.random.key(0), 64))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "gather" in text and "scatter" not in text


def with_offset(system):
    force = next(f for f in system.getForces() if isinstance(f, openmm.NonbondedForce))
    force.addGlobalParameter("coupling", 1)
    force.addParticleParameterOffset("coupling", 0, 1, 0, 0)


@pytest.mark.parametrize(
    ("options", "change", "named"),
    [
        ({}, lambda s: s.addForce(openmm.CustomExternalForce("x")), "CustomExternalForce"),
        ({}, lambda s: s.addForce(openmm.CMAPTorsionForce()), "CMAPTorsionForce"),
        ({}, lambda s: s.addForce(openmm.AndersenThermostat(300, 1)), "AndersenThermostat"),
        ({}, lambda s: s.setVirtualSite(0, openmm.TwoParticleAverageSite(1, 4, 1, 0)), "virtual"),
        ({}, with_offset, "parameter offsets"),
        ({"nonbondedMethod": app.CutoffNonPeriodic}, id, "cutoff of the NonbondedForce"),
        ({"constraints": app.AllBonds}, id, "constraint between atoms"),
        ({"files": ["amber14-all.xml", "implicit/gbn2.xml"]}, id, "CustomGBForce"),
    ],
)
def test_refusals(options, change, named):
    system, positions = peptide(**options)
    change(system)
    with pytest.raises(ValueError, match=f"{named}.*from_context"):
        molecular.from_openmm(system, positions, **SETTINGS)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dt": 2}, "For 2 fs, give 0.002"),
        ({"dt": 2 * unit.kelvin}, "dt must be in a unit like picosecond"),
        ({"friction": 0}, "friction must be positive"),
        ({"positions": np.zeros((21, 3))}, r"shape \(22, 3\)"),
        ({"positions": np.full((22, 3), np.nan)}, "finite"),
        ({"system": "system.xml"}, "openmm.System"),
    ],
)
def test_bad_arguments(changes, message):
    system, positions = peptide()
    with pytest.raises((TypeError, ValueError), match=message):
        molecular.from_openmm(**{"system": system, "positions": positions, **SETTINGS, **changes})
