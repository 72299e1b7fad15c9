"""Molecules on one core: `python -m benchmarks.molecules`. It needs the extra `molecular`.

Useful steps a second through `ams` beside OpenMM's platforms, and the mean time in which alanine
dipeptide flips, beside direct simulation.
"""

import argparse
import dataclasses
import itertools
import statistics
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import openmm
from openmm import app

import amsjax
from amsjax import molecular
from benchmarks import harness, peptide_flux, peptides

SUBSTEPS = 20
HELD = {"constraints": app.HBonds}
SOLVENT = {"files": ("amber99sb.xml", "amber99_obc.xml")}
# Residues, how the system is made, and the size of the job.
SYSTEMS: dict[str, tuple[int, dict[str, Any], dict[str, int]]] = {
    "dipeptide, 128 runs": (1, {}, {"n_runs": 128, "n_replicas": 50}),
    "dipeptide, one run, k = 256": (1, {}, {"n_runs": 1, "n_replicas": 2048, "k": 256}),
    "dipeptide, one run, k = 1": (1, {}, {"n_runs": 1}),
    "dipeptide, constraints": (1, HELD, {"n_runs": 1, "n_replicas": 2048, "k": 256}),
    "dipeptide, constraints and OBC": (
        1,
        HELD | SOLVENT,
        {"n_runs": 1, "n_replicas": 512, "k": 256},
    ),
    "52 atoms": (4, {}, {"n_runs": 1, "n_replicas": 512, "k": 256}),
    "152 atoms": (14, {}, {"n_runs": 1, "n_replicas": 256, "k": 128}),
}
DIRECT_NS = {600: (1.14, 0.08), 500: (4.6, 0.35), 400: (32, 4.5), 300: None}


def from_exits(molecule: Any) -> amsjax.Transition:
    """The flip, from states just outside A on the side of B."""
    times = np.arange(0.2, 1, 0.02)
    states = amsjax.simulate(
        jax.random.key(1), molecule.dynamics, molecule.start, times=times, n_samples=32
    )
    phi = np.degrees(peptides.PHI(states))
    exits = jax.tree.map(lambda a: a[:, 1:][(phi[:, :-1] < -65) & (phi[:, 1:] > -65)], states)

    def start(key: jax.Array) -> Any:
        which = jax.random.randint(key, (), 0, len(exits.positions))
        return jax.tree.map(lambda a: jnp.asarray(a)[which], exits)

    return dataclasses.replace(peptides.flip(molecule), start=start)


def openmm_speed(system: Any, positions: Any, dt: float, platform: str) -> float:
    integrator = openmm.LangevinMiddleIntegrator(600, 1.0, dt)
    properties = {"Threads": "1"} if platform == "CPU" else {}
    context = openmm.Context(
        system, integrator, openmm.Platform.getPlatformByName(platform), properties
    )
    context.setPositions(positions)
    integrator.step(10)
    began, steps = time.perf_counter(), 0
    while (seconds := time.perf_counter() - began) < 1:
        integrator.step(100)
        steps += 100
    return steps / seconds


def speed(name: str, repeats: int) -> harness.Row:
    n_residues, options, job = SYSTEMS[name]
    system, positions = peptides.peptide(n_residues, **options)
    dt = 0.002 if "constraints" in options else 0.001
    molecule = molecular.from_openmm(
        system, positions, temperature=600, friction=1, dt=dt, substeps=round(0.02 / dt)
    )
    problem, turns = from_exits(molecule), []
    for _ in range(repeats):
        estimate = amsjax.ams(jax.random.key(0), problem, **job)
        ours = estimate.runs.steps.sum() * 0.02 / dt / estimate.cost.seconds
        theirs = [openmm_speed(system, positions, dt, p) for p in ("Reference", "CPU")]
        turns.append((ours, ours / theirs[0], ours / theirs[1], estimate.cost.compile_seconds))
    steps, over_reference, over_cpu, _ = map(statistics.median, zip(*turns, strict=True))
    return {
        "work": name,
        "steps/s": steps,
        "over Reference": over_reference,
        "over CPU": over_cpu,
        "compile, s": turns[0][-1],
        "peak, MB": harness.peak_megabytes(),
    }


def rate(kelvin: int, seed: int, n_paths: int) -> harness.Row:
    system, positions = peptides.peptide()
    molecule = molecular.from_openmm(
        system, positions, temperature=kelvin, friction=1, dt=0.001, substeps=SUBSTEPS
    )
    settings = {"refresh": molecule.refresh, "features": molecule.features(*peptides.DIHEDRALS)}
    found, seconds = harness.timed(
        amsjax.transition_time,
        jax.random.key(seed),
        peptides.flip(molecule),
        n_runs=128,
        n_paths=n_paths,
        **settings,
    )
    return {
        "K": kelvin,
        "key": seed,
        "mean time, ns": found.mean_time / 1000,
        "error": found.mean_time_std_error / 1000,
        "direct": DIRECT_NS[kelvin] and "{} ± {}".format(*DIRECT_NS[kelvin]),
        "steps of the paths": float(found.runs.steps.sum() * SUBSTEPS),
        "steps of all stages": float(found.cost.lane_steps * SUBSTEPS),
        "direct steps for that error": found.mean_time
        / 0.001
        / (found.mean_time_std_error / found.mean_time) ** 2,
        "seconds": seconds,
        "warnings": len(found.warnings),
    }


def flux(kelvin: int, seed: int) -> harness.Row:
    value, error = peptide_flux.mean_time(kelvin, seed)
    return {"K": kelvin, "mean time, ns": value / 1000, "error": error / 1000}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["speed", "rate", "flux"])
    parser.add_argument("--repeats", type=int, default=2, help="turns of each speed (default 2)")
    parser.add_argument("--kelvin", type=int, nargs="+", choices=DIRECT_NS, default=list(DIRECT_NS))
    parser.add_argument("--keys", type=int, nargs="+", default=[0])
    parser.add_argument("--paths", type=int, default=2000, help="in each of 128 runs")
    given, tables = parser.parse_args(), {}
    alone, jobs = harness.isolated, list(itertools.product(given.kelvin, given.keys))
    if given.only in (None, "speed"):
        tables["Speed"] = [alone(speed, name, given.repeats) for name in SYSTEMS]
    if given.only in (None, "rate"):
        tables["Mean time"] = [alone(rate, *job, given.paths) for job in jobs]
    if given.only in (None, "flux"):
        tables["By the flux at equilibrium"] = [alone(flux, *job) for job in jobs]
    harness.report(tables)


if __name__ == "__main__":
    main()
