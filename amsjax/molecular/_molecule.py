"""A molecule as its user sees it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax import _checks
from amsjax._estimates.storage import FilePath
from amsjax._problems.dynamics import MarkovChain
from amsjax._xla.kernels import written_for
from amsjax.molecular import _constraints, _forces
from amsjax.molecular._dcd import write_dcd
from amsjax.molecular._features import Features
from amsjax.molecular._integrator import LangevinMiddle, Look
from amsjax.molecular._openmm import as_positions, import_openmm, positive
from amsjax.molecular._reading import read_bonds, read_system
from amsjax.molecular._tables import BOLTZMANN, Tables


class State(NamedTuple):
    positions: Any  # [atom, 3]
    velocities: Any


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Molecule:
    """What `from_openmm` and `from_context` return.

    Attributes:
        dynamics: A `MarkovChain` whose step is one look. A state has `positions` and `velocities`,
            each [atom, 3], and `box` if it is periodic.
        start: A function of a key: the given positions, with Maxwell velocities.
        refresh: `refresh(key, state)` is the state with new Maxwell velocities, as
            `transition_time` takes it.
        energy: The potential energy of positions, in kJ/mol. From `from_openmm`, JAX can
            differentiate it.
        masses: Of the atoms.
        bonds: The pairs of atoms with a harmonic bond or a constraint.
    """

    dynamics: MarkovChain
    start: Callable[[Array], Any]
    refresh: Callable[[Array, Any], Any]
    energy: Callable[[Any], Any]
    masses: np.ndarray
    bonds: np.ndarray

    def features(self, *measures: Callable[[Any], Array]) -> Callable[[Any], Array]:
        """What `learn_guide` should see of these dihedrals, angles, distances or other functions.

        That is each one and its rate of change. A dihedral comes as its cosine and sine, and also
        with the angular velocity at which the two sides of its bond turn against each other.
        """
        return Features.of(measures, self.masses, self.bonds)

    def write_dcd(self, path: FilePath, paths: Any) -> None:
        """Write `reactive_paths` end to end, with a CSV of their frames and weights beside it."""
        write_dcd(path, paths, len(self.masses), self.dynamics.dt)

    def __repr__(self) -> str:
        return f"Molecule({len(self.masses):,} atoms, looked at every {self.dynamics.dt:g} ps)"


def from_openmm(
    system: Any, positions: Any, *, temperature: Any, friction: Any, dt: Any, substeps: int
) -> Molecule:
    """An OpenMM `System` with no cutoff, as Langevin dynamics in JAX.

    The scheme is that of OpenMM's `LangevinMiddleIntegrator`. Numbers are quantities, or bare in
    nm, ps and K.

    Args:
        system: With harmonic bonds and angles, periodic torsions, a `NonbondedForce`, OBC implicit
            solvent, and constraints on bonds to hydrogen. Anything else is refused by name.
        positions: Where paths start. Minimise their energy first.
        temperature, friction, dt: As for the integrator.
        substeps: The steps between two looks at the state.

    Example:
        >>> settings = {"temperature": 300, "friction": 1, "dt": 0.002, "substeps": 10}
        >>> molecule = from_openmm(system, pdb.positions, **settings)
    """
    tables = read_system(system)
    thermal_energy = BOLTZMANN * positive("temperature", temperature, "kelvin")
    friction, dt = (
        positive("friction", friction, "picosecond", -1),
        positive("dt", dt, "picosecond"),
    )
    if dt > 0.1:
        raise ValueError(f"dt is in ps, and no molecule stands {dt:g}. For 2 fs, give 0.002.")
    look = Look(tables, _checks.whole_number("substeps", substeps))
    _constraints.count_rounds(tables)
    x = _constrained(system, as_positions(positions, len(tables.masses)))
    refresh = functools.partial(_refresh, look, thermal_energy, dt)
    return Molecule(
        MarkovChain(LangevinMiddle(look, thermal_energy, friction, dt), dt * look.substeps),
        functools.partial(_start, tables, x, thermal_energy),
        refresh,
        functools.partial(_energy, look),
        tables.masses,
        read_bonds(system),
    )


def _constrained(system: Any, positions: np.ndarray) -> np.ndarray:
    """A file's bonds are never quite as long as their constraints."""
    if not system.getNumConstraints():
        return positions
    openmm = import_openmm()
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform)
    context.setPositions(positions)
    context.applyConstraints(1e-8)
    return as_positions(context.getState(getPositions=True).getPositions(True), len(positions))


def _start(tables: Tables, positions: np.ndarray, thermal_energy: float, key: Array) -> State:
    x = jnp.asarray(positions, float)
    spread = np.sqrt(thermal_energy * tables.inverse_masses).astype(x.dtype)
    v = spread[:, None] * jax.random.normal(key, x.shape)
    with written_for(cpu=False):
        v = _constraints.held(tables, x[..., None], v[..., None], are_velocities=True)[..., 0]
    return State(x, v)


def _refresh(look: Look, thermal_energy: float, dt: float, key: Array, state: Any) -> Any:
    """The scheme keeps its velocities half a kick behind."""
    x, v = _start(look.tables, state[0], thermal_energy, key)
    half_kick = (dt / 2 * look.tables.inverse_masses).astype(x.dtype)[:, None]
    v += half_kick * _energy_and_gradient(look, x)[1]
    return jax.tree.unflatten(jax.tree.structure(state), [x, v])


def _energy(look: Look, positions: Any) -> Array:
    positions, n_atoms = getattr(positions, "positions", positions), len(look.tables.masses)
    if isinstance(positions, Array):
        as_positions(np.zeros(positions.shape), n_atoms)
    else:
        positions = as_positions(positions, n_atoms)
    return _potential(look, jnp.asarray(positions, float))


@functools.partial(jax.jit, static_argnums=0)
def _energy_and_gradient(look: Look, positions: Array) -> tuple[Array, Array]:
    with written_for(cpu=False):
        energy, gradient = _forces.energy_and_gradient(look.tables, positions[..., None])
    return energy[0], gradient[..., 0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _potential(look: Look, positions: Array) -> Array:
    return _energy_and_gradient(look, positions)[0]


@_potential.defjvp
def _(look: Look, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """By the very forces that move the molecule."""
    energy, gradient = _energy_and_gradient(look, *primals)
    return energy, jnp.sum(gradient * tangents[0])
