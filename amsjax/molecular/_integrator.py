"""OpenMM's Langevin middle scheme, as the step of a `MarkovChain`."""

import dataclasses
import functools
import hashlib
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from amsjax._xla import lanes_last
from amsjax._xla.kernels import computed_once, written_for
from amsjax.molecular import _constraints, _forces
from amsjax.molecular._tables import Tables
from amsjax.molecular._vectors import column


class Look:
    """Several steps of many lanes. Two are equal if their tables are, so they compile once."""

    n_results: ClassVar[int] = 2

    def __init__(self, tables: Tables, substeps: int) -> None:
        self.tables, self.substeps = tables, substeps
        self.operations = substeps * _forces.operations(tables)
        hashed = hashlib.sha256(str(substeps).encode())
        for leaf in map(np.asarray, jax.tree.leaves(tables)):
            hashed.update(str(leaf.shape).encode() + leaf.astype(float).tobytes())
        self._name = f"Look({hashed.hexdigest()})"

    def __repr__(self) -> str:
        return self._name

    def __hash__(self) -> int:
        return hash(self._name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Look) and self._name == other._name

    def __call__(self, x: Array, v: Array, normals: Array, numbers: Array) -> tuple[Array, Array]:
        tables, (dt, memory, spread) = self.tables, numbers
        inverse_mass = column(tables.inverse_masses, x)
        thermal = spread * column(tables.inverse_masses**0.5, x)

        def step(state: tuple[Array, Array], normals: Array) -> tuple[tuple[Array, Array], None]:
            x, v = state
            kicked = v - dt * inverse_mass * _forces.energy_and_gradient(tables, x)[1]
            kicked = _constraints.held(tables, x, computed_once(kicked), are_velocities=True)
            v = memory * kicked + thermal * normals
            free = dt / 2 * (kicked + v)
            move = _constraints.held(tables, x, free)
            return (x + move, v if move is free else v + (move - free) / dt), None

        return lax.scan(step, (x, v * column(tables.masses > 0, x)), normals)[0]


@dataclasses.dataclass(frozen=True)
class LangevinMiddle:
    """`step(key, state)`. As in OpenMM, the velocities are half a step behind the positions."""

    look: Look
    thermal_energy: float
    friction: float
    dt: float

    def __call__(self, key: Array, state: Any) -> Any:
        masses = self.look.tables.masses
        leaves, tree = jax.tree.flatten(state)
        if [jnp.shape(leaf) for leaf in leaves] != [(len(masses), 3)] * 2:
            raise TypeError(
                "The state must be a pair (positions, velocities), each of shape "
                f"{(len(masses), 3)}. Use molecule.start."
            )
        dtype = jnp.result_type(*leaves, float)
        x, v = (jnp.asarray(leaf, dtype) for leaf in leaves)
        damping = self.friction * self.dt
        spread = math.sqrt(-math.expm1(-2 * damping) * self.thermal_energy)
        numbers = np.array([self.dt, math.exp(-damping), spread], dtype)
        normals = jax.random.normal(key, (self.look.substeps, *x.shape), dtype)
        x, v = _advance(self.look, x, v, normals, numbers)
        if self.look.tables.removes_drift:
            # The centre of mass moves independently of the rest, so once in a look will do.
            share = (masses / masses.sum()).astype(dtype)[:, None]
            v = v - (masses > 0)[:, None] * jnp.sum(share * v, axis=0)
            if masses.all():
                x = x - jnp.sum(share * (x - leaves[0]), axis=0)
        return jax.tree.unflatten(tree, [x, v])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _advance(look: Look, x: Array, v: Array, normals: Array, numbers: Array) -> Any:
    return tuple(lanes_last.apply(look, x, v, normals, numbers))


@functools.partial(_advance.defjvp, symbolic_zeros=True)
def _(look: Look, primals: Any, tangents: Any) -> Any:
    """Exact in the state. Only steering asks for the slope in the noise alone, and there any will
    do, so it gets that of free flight, which costs nothing."""
    if all(isinstance(tangents[i], SymbolicZero) for i in (0, 1, 3)):
        dt, _, spread = primals[3]
        kicks = spread * (look.tables.inverse_masses**0.5).astype(dt.dtype)[:, None] * tangents[2]
        flight = np.arange(look.substeps - 0.5, 0, -1).astype(dt.dtype)[:, None, None]
        return _advance(look, *primals), (dt * jnp.sum(flight * kicks, 0), jnp.sum(kicks, 0))

    def one_lane(*arrays: Array) -> Any:
        with written_for(cpu=False):
            return tuple(result[..., 0] for result in look(*(array[..., None] for array in arrays)))

    whole = [
        jnp.zeros_like(p) if isinstance(t, SymbolicZero) else t
        for p, t in zip(primals, tangents, strict=True)
    ]
    return jax.jvp(one_lane, primals, tuple(whole))
