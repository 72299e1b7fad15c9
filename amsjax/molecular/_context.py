"""An OpenMM `Context` as the outside simulator."""

import functools
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax import _checks
from amsjax._problems.dynamics import MarkovChain
from amsjax._problems.external import external_step
from amsjax.molecular._molecule import Molecule, State
from amsjax.molecular._openmm import as_positions, import_openmm, in_md_units, positive
from amsjax.molecular._reading import read_bonds, read_masses
from amsjax.molecular._tables import BOLTZMANN

_MOST_SEEDS = 2**31 - 1  # and 0 asks OpenMM to choose one


class PeriodicState(NamedTuple):
    positions: Any
    velocities: Any
    box: Any  # its three vectors


class Simulator:
    """OpenMM reads a seed only as it builds a context, which on a GPU takes a second."""

    def __init__(self, context: Any, substeps: int, repeatable: bool) -> None:
        self.context, self.substeps, self.repeatable = context, substeps, repeatable
        self.is_periodic = context.getSystem().usesPeriodicBoundaryConditions()
        self.is_seeded, self._lock = False, threading.Lock()

    def step(self, seeds: np.ndarray, states: Any) -> Any:
        with self._lock:
            moved = [self._look(seed, state) for seed, *state in zip(seeds, *states, strict=True)]
        return jax.tree.unflatten(
            jax.tree.structure(states), map(np.stack, zip(*moved, strict=True))
        )

    def energy(self, positions: Any) -> float:
        n_atoms = self.context.getSystem().getNumParticles()
        with self._lock:
            if isinstance(positions, PeriodicState):
                self.context.setPeriodicBoxVectors(*np.asarray(positions.box, float))
            self.context.setPositions(
                as_positions(getattr(positions, "positions", positions), n_atoms)
            )
            return float(in_md_units(self.context.getState(getEnergy=True).getPotentialEnergy()))

    def read(self) -> Any:
        now = self.context.getState(getPositions=True, getVelocities=True)
        arrays = now.getPositions(True), now.getVelocities(True), now.getPeriodicBoxVectors(True)
        x, v, box = (np.array(in_md_units(array)) for array in arrays)
        return PeriodicState(x, v, box) if self.is_periodic else State(x, v)

    def write(self, state: Any) -> None:
        positions, velocities, *box = (np.asarray(leaf, float) for leaf in state)
        if box:
            self.context.setPeriodicBoxVectors(*box[0])
        self.context.setPositions(positions)
        self.context.setVelocities(velocities)

    def _look(self, seed: int, state: Any) -> Any:
        # Once at least: with the user's own seed, every process and every restart would repeat.
        if self.repeatable or not self.is_seeded:
            self._reseed(seed)
        self.write(state)
        self.context.getIntegrator().step(self.substeps)
        return self.read()

    def _reseed(self, seed: int) -> None:
        context, rng = self.context, np.random.default_rng(seed)
        for source in context.getIntegrator(), *context.getSystem().getForces():
            if hasattr(source, "setRandomNumberSeed"):
                source.setRandomNumberSeed(int(rng.integers(1, _MOST_SEEDS)))
        parameters = dict(context.getParameters())
        context.reinitialize()
        for name, value in parameters.items():
            context.setParameter(name, value)
        self.is_seeded = True


def from_context(
    context: Any, *, substeps: int, temperature: Any = None, repeatable: bool = False
) -> Molecule:
    """Any OpenMM `Context` as the simulator: water, PME, a barostat or a plug-in.

    Every branch gets noise of its own. The context is used as scratch space from then on.

    Args:
        context: With its positions set, a stochastic integrator of fixed step, and a system that
            does not depend on the time or on the past.
        substeps: The steps between two looks at the state. Each look copies it both ways.
        temperature: For the velocities of `start`. By default, that of the integrator.
        repeatable: Rebuild the context with a new seed at every look. That is slow, but the key
            then decides the result on a deterministic platform, which `reactive_paths` needs.
    """
    if not isinstance(context, import_openmm().Context):
        raise TypeError(
            "context must be an openmm.Context, such as simulation.context, not "
            f"{type(context).__name__}."
        )
    integrator, system = context.getIntegrator(), context.getSystem()
    name = type(integrator).__name__
    if name.startswith(("Variable", "NoseHoover", "RPMD", "QTB")):
        raise ValueError(
            f"A {name} has a state of its own, which branches would share. Use a "
            "LangevinMiddleIntegrator."
        )
    if temperature is None and not hasattr(integrator, "getTemperature"):
        raise TypeError(f"Give the temperature, as a {name} does not tell it.")
    temperature = integrator.getTemperature() if temperature is None else temperature
    thermal_energy = BOLTZMANN * positive("temperature", temperature, "kelvin")
    simulator = Simulator(context, _checks.whole_number("substeps", substeps), repeatable)
    first = _checked_start(simulator)
    interval = substeps * in_md_units(integrator.getStepSize())
    masses = read_masses(system)
    spread = np.sqrt(thermal_energy / np.where(masses > 0, masses, np.inf))
    return Molecule(
        MarkovChain(external_step(simulator.step, repeatable=repeatable), interval),
        functools.partial(_refresh, spread, state=first),
        functools.partial(_refresh, spread),
        simulator.energy,
        masses,
        read_bonds(system),
    )


def _checked_start(simulator: Simulator) -> Any:
    context = simulator.context
    try:
        context.getState(getEnergy=True)
    except import_openmm().OpenMMException as error:
        raise ValueError(f"The context is not ready: {error}. Call setPositions first.") from None
    first, ends = simulator.read(), []
    for _ in range(2):
        simulator.write(first)
        context.getIntegrator().step(simulator.substeps)
        ends.append(simulator.read().velocities)
    simulator.write(first)
    has_collisions = any(
        type(f).__name__ == "AndersenThermostat" for f in context.getSystem().getForces()
    )
    if np.abs(ends[0] - ends[1]).max() < 1e-4 and not has_collisions:
        raise ValueError(
            "The integrator adds no noise, so copies of a path would never part. Use a "
            "LangevinMiddleIntegrator, with some friction."
        )
    return first


def _refresh(spread: np.ndarray, key: Array, state: Any) -> Any:
    """The integrator's first step takes out any velocity along a constraint."""
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), state)
    normals = jax.random.normal(key, state.positions.shape)
    return state._replace(velocities=spread.astype(normals.dtype)[:, None] * normals)
