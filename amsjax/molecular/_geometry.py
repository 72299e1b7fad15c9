"""Distances, angles and dihedrals, as functions of a molecule's state."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from amsjax import _checks


@dataclasses.dataclass(frozen=True)
class Measure:
    """Call it with a state or with positions. Leading axes, as of a path, are kept."""

    atoms: tuple[int, ...]

    def __call__(self, state: Any) -> Array:
        if len(self.atoms) == 2:
            return jnp.linalg.norm(self.bonds(state)[0], axis=-1)
        cosine, sine = self.direction(state)
        return jnp.arctan2(sine, cosine)

    def bonds(self, state: Any) -> list[Array]:
        positions = jnp.asarray(state[0] if isinstance(state, tuple) else state)
        if positions.ndim < 2 or positions.shape[-1] != 3:
            raise ValueError(
                f"Positions must have the shape [..., atoms, 3], not {positions.shape}."
            )
        if max(self.atoms) >= positions.shape[-2]:
            raise ValueError(
                f"There is no atom {max(self.atoms)} among {positions.shape[-2]}. Count from 0."
            )
        pairs = zip(self.atoms, self.atoms[1:], strict=False)
        return [positions[..., j, :] - positions[..., i, :] for i, j in pairs]

    def direction(self, state: Any) -> tuple[Array, Array]:
        """The cosine and the sine, times one positive factor."""
        first, second, *rest = self.bonds(state)
        normal = jnp.cross(first, second)
        if not rest:
            return -jnp.sum(first * second, -1), jnp.linalg.norm(normal, axis=-1)
        far = jnp.cross(second, rest[0])
        return jnp.sum(normal * far, -1), jnp.linalg.norm(second, axis=-1) * jnp.sum(
            first * far, -1
        )


def distance(i: int, j: int) -> Callable[[Any], Array]:
    """The distance between two atoms, counted from 0, in nm. It ignores any periodic box."""
    return _measure(i, j)


def angle(i: int, j: int, k: int) -> Callable[[Any], Array]:
    """The angle at atom `j`, from 0 to π."""
    return _measure(i, j, k)


def dihedral(i: int, j: int, k: int, l: int) -> Callable[[Any], Array]:  # noqa: E741
    """The dihedral about the bond from `j` to `k`, from −π to π, with the sign of IUPAC."""
    return _measure(i, j, k, l)


def _measure(*atoms: int) -> Measure:
    atoms = tuple(_checks.whole_number("An atom's index", atom, low=0) for atom in atoms)
    if len(set(atoms)) < len(atoms):
        raise ValueError(f"The atoms must all differ, unlike {atoms}.")
    return Measure(atoms)
