"""A coordinate in the plane whose level sets are given curves."""

import itertools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.tree_util import Partial

from amsjax._checks import positive_number
from amsjax._design.conformal import ANGLES, Contour

_CELLS = 256  # along each side of the table
_MARGIN = 1.05


def contour_coordinate(contours: Sequence[Contour | float]) -> Callable[[Array], Array]:
    """A coordinate that equals each contour's `radius` on that contour, and grows outward.

    So the radii are the `levels` to pass to a method, and the last serves as `z_max` if B lies
    outside it. Between two contours it follows the distances to both. It is read from a table of
    256 × 256 cells, which may move a threshold by part of a cell and biases nothing.

    Args:
        contours: Results of `deform_circle`, or radii for plain circles, from the inside out.

    Raises:
        ValueError: If a contour does not lie strictly inside the next.
    """
    if not isinstance(contours, Sequence | np.ndarray) or not len(contours):
        raise ValueError("contours must be a list of at least one contour or radius.")
    radii, polygons = zip(*map(_radius_and_vertices, contours), strict=True)
    for i, (inner, outer) in enumerate(itertools.pairwise(polygons)):
        if radii[i] >= radii[i + 1] or _signed_distance(outer, inner).max() >= 0:
            raise ValueError(
                f"The contour of radius {radii[i]:g} does not lie inside the next, of radius "
                f"{radii[i + 1]:g}. List them from the inside out, or space the circles wider."
            )
    reach = _MARGIN * float(abs(polygons[-1]).max())
    axis = np.linspace(-reach, reach, _CELLS + 1)
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    beyond = [_signed_distance(polygon, grid) for polygon in polygons]
    table = radii[0] + np.minimum(beyond[0], 0) + np.maximum(beyond[-1], 0)
    for rise, (inner, outer) in zip(np.diff(radii), itertools.pairwise(beyond), strict=True):
        behind, ahead = np.maximum(inner, 0), np.maximum(-outer, 0)
        table += rise * behind / np.maximum(behind + ahead, np.finfo(float).tiny)
    return Partial(_interpolate, table.astype(np.float32), reach)


def _interpolate(table: Array, reach: float, point: Array) -> Array:
    """Bilinear in the table, and growing with the distance beyond it."""
    if jnp.shape(point) != (2,):
        raise ValueError(
            f"A contour coordinate takes a point of shape (2,), not {jnp.shape(point)}. "
            "Wrap it in a function that picks the point out of the state."
        )
    point, table = jnp.asarray(point), jnp.asarray(table)
    inside = jnp.clip(point, -reach, reach)
    place = (inside + reach) * (_CELLS / 2 / reach)
    corner = jnp.clip(place.astype(jnp.int32), 0, _CELLS - 1)
    (across, up), first = place - corner, corner[0] * (_CELLS + 1) + corner[1]

    def along_column(row: Array) -> Array:
        return (1 - up) * table[row] + up * table[row + 1]

    value = (1 - across) * along_column(first) + across * along_column(first + _CELLS + 1)
    return value + jnp.abs(point - inside).sum()


def _radius_and_vertices(contour: Contour | float) -> tuple[float, np.ndarray]:
    if isinstance(contour, Contour):
        return contour.radius, contour.vertices
    radius = positive_number("An entry of contours that is no Contour", contour)
    return radius, radius * np.c_[np.cos(ANGLES), np.sin(ANGLES)]


def _signed_distance(polygon: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The distance to the nearest vertex of a fine polygon: negative inside it."""
    tree = scipy.spatial.KDTree(polygon, leafsize=64)
    distances, nearest = tree.query(points)
    tangent = (np.roll(polygon, -1, axis=0) - np.roll(polygon, 1, axis=0))[nearest]
    offset = points - polygon[nearest]
    return np.copysign(distances, tangent[:, 1] * offset[:, 0] - tangent[:, 0] * offset[:, 1])
