"""What a guide sees of a molecule. With little friction, velocities decide as much as positions."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from amsjax import _checks
from amsjax.molecular._geometry import Measure


@dataclasses.dataclass(frozen=True, eq=False)
class Features:
    measures: tuple[Any, ...]
    hinges: tuple[tuple[int, int, np.ndarray], ...]  # a bond, and the masses on each side of it

    @classmethod
    def of(cls, measures: Sequence[Any], masses: np.ndarray, bonds: np.ndarray) -> "Features":
        if not measures:
            raise TypeError("Give the dihedrals, angles or distances that change on the way to B.")
        for measure in measures:
            _checks.function("Each measure", measure)
        axes = [m.atoms[1:3] for m in measures if _is_dihedral(m) and max(m.atoms) < len(masses)]
        hinges = []
        for j, k in dict.fromkeys(tuple(sorted(axis)) for axis in axes):
            is_axis = np.isin(bonds, [j, k]).all(axis=1)
            graph = scipy.sparse.coo_array(
                (np.ones((~is_axis).sum()), bonds[~is_axis].T), (len(masses),) * 2
            )
            part = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
            sides = masses * (part == part[[j, k], None])
            if is_axis.any() and part[j] != part[k] and (np.count_nonzero(sides, axis=1) > 1).all():
                hinges.append((j, k, sides))
        return cls(tuple(measures), tuple(hinges))

    def __call__(self, state: Any) -> Array:
        def values(positions: Array) -> list[Any]:
            moved = jax.tree.unflatten(tree, [positions, *leaves[1:]])
            return [m.direction(moved) if _is_dihedral(m) else m(moved) for m in self.measures]

        leaves, tree = jax.tree.flatten(state)
        found: list[Any] = []
        for measure, value, rate in zip(
            self.measures, *jax.jvp(values, leaves[:1], leaves[1:2]), strict=True
        ):
            if _is_dihedral(measure):
                inverse = lax.rsqrt(value[0] ** 2 + value[1] ** 2)
                turning = (value[0] * rate[1] - value[1] * rate[0]) * inverse**2
                found += [value[0] * inverse, value[1] * inverse, turning]
            else:
                found += [value, rate]
        found += [_twist(leaves[0], leaves[1], *hinge) for hinge in self.hinges]
        return jnp.concatenate([jnp.ravel(entry) for entry in found])


def _is_dihedral(measure: Any) -> bool:
    return isinstance(measure, Measure) and len(measure.atoms) == 4


def _twist(x: Array, v: Array, j: int, k: int, sides: np.ndarray) -> Array:
    """The rate of a dihedral is mostly the shaking of its four atoms. This one lasts."""
    axis = (x[k] - x[j]) / jnp.linalg.norm(x[k] - x[j])
    arm = x - x[j]
    sweep = jnp.cross(axis, arm)
    # The velocities, less those with which the axis itself carries the atoms along.
    swing = jnp.cross(axis, v[k] - v[j]) / jnp.linalg.norm(x[k] - x[j])
    own = v - v[j] - jnp.cross(swing, arm)
    weights = sides.astype(x.dtype)
    momentum, inertia = (jnp.sum(weights * jnp.sum(sweep * w, -1), -1) for w in (own, sweep))
    return momentum[1] / inertia[1] - momentum[0] / inertia[0]
