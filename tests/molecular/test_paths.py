"""The law of the dynamics, geometry, paths on disk, and OpenMM as the outside simulator."""

import csv

import jax
import mdtraj
import numpy as np
import openmm
import pytest
from openmm import app, unit

import amsjax
from amsjax import molecular
from benchmarks.peptides import PHI, PSI, alanine_chain, peptide, reference_context
from tests.molecular.test_forces import system_of
from tests.support.problems import KEY
from tests.support.statistics import assert_mean, assert_same_mean, assert_same_runs

BOLTZMANN = 0.00831446261815324


def frames_of(positions):
    return mdtraj.Trajectory(positions, mdtraj.Topology.from_openmm(alanine_chain()[0]))


def test_geometry_is_that_of_mdtraj():
    x = np.random.default_rng(0).normal(size=(50, 22, 3)).astype(np.float32)
    for ours, theirs, atoms in [
        (molecular.dihedral, mdtraj.compute_dihedrals, (4, 6, 8, 14)),
        (molecular.angle, mdtraj.compute_angles, (4, 6, 8)),
        (molecular.distance, mdtraj.compute_distances, (3, 20)),
    ]:
        np.testing.assert_allclose(
            ours(*atoms)((x, x)), theirs(frames_of(x), [atoms])[:, 0], atol=1e-4
        )
    with pytest.raises(ValueError, match="no atom 22 among 22"):
        molecular.distance(0, 22)(x)


def test_features_see_a_twist_and_no_rigid_motion():
    system, x = peptide()
    molecule = molecular.from_openmm(system, x, temperature=300, friction=1, dt=0.001, substeps=1)
    features = jax.jit(molecule.features(PHI, molecular.distance(6, 8)))
    axis = (x[8] - x[6]) / np.linalg.norm(x[8] - x[6])
    twisting = 3 * np.cross(axis, x - x[8]) * (np.arange(22) >= 8)[:, None]
    rigid = np.cross([1, 2, 3], x) + 4
    phi, length = PHI(x), np.linalg.norm(x[8] - x[6])
    expected = [np.cos(phi), np.sin(phi), 3, length, 0, 3]
    np.testing.assert_allclose(features((x, twisting + rigid)), expected, atol=1e-4)


@pytest.mark.extended
def test_the_temperature_and_a_dihedral_are_those_of_openmm():
    system, x = peptide(constraints=app.HBonds)
    molecule = molecular.from_openmm(system, x, temperature=400, friction=1, dt=0.002, substeps=25)
    ours = amsjax.simulate(
        KEY, molecule.dynamics, molecule.start, times=np.arange(6, 26, 0.5), n_samples=64
    )
    kinetic = (molecule.masses[:, None] * ours.velocities**2).sum(axis=(2, 3)).mean(axis=1)
    assert_mean(kinetic / (66 - 12 - 3) / BOLTZMANN, 400)

    integrator, theirs = openmm.LangevinMiddleIntegrator(400, 1, 0.002), []
    integrator.setRandomNumberSeed(1)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    for seed in range(1, 33):
        context.setPositions(x)
        context.setVelocitiesToTemperature(400, seed)
        for _ in range(51):
            integrator.step(250)
            theirs.append(context.getState(getPositions=True).getPositions(True)._value)
    theirs = np.reshape(theirs, (32, 51, 22, 3))[:, 11:]
    for low, high in (-180, -140), (-140, -100), (-100, -70), (-70, 0):
        angles = (np.degrees(PHI(positions)) for positions in (ours.positions, theirs))
        assert_same_mean(*(((low < phi) & (phi <= high)).mean(axis=1) for phi in angles))
    assert_same_mean(np.cos(PSI(ours.positions)).mean(1), np.cos(PSI(theirs)).mean(1))


@pytest.mark.extended
def test_paths_on_disk(tmp_path):
    system, x = peptide()
    molecule = molecular.from_openmm(system, x, temperature=600, friction=20, dt=0.001, substeps=10)
    problem = amsjax.Transition(
        molecule.dynamics, molecule.start, PHI, lambda s: PHI(s) < -1.5, z_max=-0.9
    )
    paths = amsjax.reactive_paths(KEY, problem, n_replicas=16, n_runs=8, stride=2)
    molecule.write_dcd(tmp_path / "paths.dcd", paths)
    frames = mdtraj.load_dcd(str(tmp_path / "paths.dcd"), top=frames_of(x).topology)
    rows = list(csv.DictReader((tmp_path / "paths.csv").read_text().splitlines()))
    assert len(rows) == len(paths) > 20
    np.testing.assert_allclose([float(row["weight"]) for row in rows], paths.weights)
    for row, states in zip(rows, paths.states, strict=True):
        own = frames[int(row["first_frame"]) :][: int(row["frames"])]
        np.testing.assert_allclose(own.xyz, states.positions, atol=1e-6)
        phi = mdtraj.compute_phi(own)[1][:, 0]
        assert phi[-1] > -0.9 >= phi[:-1].max()
    with pytest.raises(ValueError, match=r"must end in \.dcd"):
        molecule.write_dcd(tmp_path / "paths.csv", paths)


def spring():
    bond = openmm.HarmonicBondForce()
    bond.addBond(0, 1, 0.3, 4000)
    return system_of([12, 12], bond), np.array([[0, 0, 0], [0.3, 0, 0]])


def stretching(molecule):
    length = molecular.distance(0, 1)
    return amsjax.Transition(molecule.dynamics, molecule.start, length, z_max=0.36, horizon=0.2)


def spring_context(integrator):
    system, x = spring()
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(x)
    return context


def seeded_integrator():
    integrator = openmm.LangevinMiddleIntegrator(300, 20, 0.004)
    integrator.setRandomNumberSeed(7)
    return integrator


@pytest.mark.extended
def test_a_context_and_jax_give_one_probability():
    inside = molecular.from_openmm(*spring(), temperature=300, friction=20, dt=0.004, substeps=5)
    outside = molecular.from_context(spring_context(seeded_integrator()), substeps=5)
    direct = amsjax.monte_carlo(KEY, stretching(inside), n_samples=40_000)
    split = amsjax.ams(KEY, stretching(outside), n_replicas=10, n_runs=400)
    error = np.hypot(direct.std_error, split.std_error)
    assert abs(split.probability - direct.probability) < 4 * error < 0.3 * direct.probability
    with pytest.raises(ValueError, match="repeatable=True"):
        amsjax.reactive_paths(KEY, stretching(outside))


@pytest.mark.extended
def test_a_repeatable_context_replays():
    molecule = molecular.from_context(
        spring_context(seeded_integrator()), substeps=5, repeatable=True
    )
    paths = amsjax.reactive_paths(KEY, stretching(molecule), n_replicas=6, n_runs=3)
    assert_same_runs(paths.estimate, amsjax.ams(KEY, stretching(molecule), n_replicas=6, n_runs=3))
    assert len(paths) and all(molecular.distance(0, 1)(path)[-1] > 0.36 for path in paths.states)


@pytest.mark.extended
def test_water_with_pme_and_a_barostat():
    field, box = app.ForceField("amber14/tip3p.xml"), app.Modeller(app.Topology(), [])
    box.addSolvent(field, boxSize=openmm.Vec3(1.4, 1.4, 1.4) * unit.nanometer)
    system = field.createSystem(box.topology, app.PME, 0.6 * unit.nanometer)
    system.addForce(openmm.MonteCarloBarostat(1, 300, 1))
    molecule = molecular.from_context(reference_context(system, box.positions), substeps=10)
    first = molecule.start(KEY)
    states = amsjax.simulate(KEY, molecule.dynamics, first, times=[0.02], n_samples=2)
    assert np.abs(states.velocities[0] - states.velocities[1]).max() > 0.1
    assert (states.box[:, 0, 0, 0] != first.box[0, 0]).any()


@pytest.mark.parametrize(
    ("integrator", "message"),
    [
        (lambda: openmm.VerletIntegrator(0.001), "adds no noise"),
        (lambda: openmm.NoseHooverIntegrator(300, 1, 0.001), "state of its own"),
    ],
)
def test_an_integrator_that_cannot_branch(integrator, message):
    with pytest.raises(ValueError, match=message):
        molecular.from_context(spring_context(integrator()), substeps=5, temperature=300)
