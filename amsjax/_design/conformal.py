"""Bending a circle so that its hitting density becomes uniform (Lagnoux §6 and Appendix C)."""

import dataclasses

import numpy as np
import scipy
from numpy.typing import ArrayLike

from amsjax._checks import positive_number

N_VERTICES = 1024
ANGLES = 2 * np.pi * np.arange(N_VERTICES) / N_VERTICES
# Up to a kernel about five vertices wide.
_CONCENTRATIONS = np.geomspace(0.1, 1000, 41)
_FEWEST_POINTS = 10
_TINY = np.finfo(float).tiny


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Contour:
    """The image of a circle about the origin, as a closed polygon that runs anticlockwise.

    Attributes:
        radius: The radius of the circle. The image has the same length, 2π × `radius`.
        angles: Evenly spaced angles on the circle, from 0.
        density: The estimated hitting density at those angles, for each radian.
        vertices: The images of those angles, of shape (len(angles), 2).
    """

    radius: float
    angles: np.ndarray
    density: np.ndarray
    vertices: np.ndarray

    def position(self, points: ArrayLike) -> np.ndarray:
        """How far along the contour, from 0 to 1, the vertex nearest to each point lies."""
        sides = np.linalg.norm(np.roll(self.vertices, -1, axis=0) - self.vertices, axis=1)
        _, nearest = scipy.spatial.KDTree(self.vertices).query(_checked_points(points, fewest=1))
        return ((np.cumsum(sides) - sides) / sides.sum())[nearest]

    def __repr__(self) -> str:
        distances = np.linalg.norm(self.vertices, axis=1)
        return (
            f"Contour(the image of radius {self.radius:g}, from {distances.min():.3g} to "
            f"{distances.max():.3g} away from the origin)"
        )


def deform_circle(
    points: ArrayLike, radius: float, *, concentration: float | None = None
) -> Contour:
    """The conformal image of a circle on which the images of `points` lie uniformly.

    The map φ fixes the origin and stretches the circle in proportion to the density h of the
    points' angles: |φ'| = 2π h. Paths do not hit the new curve at the images of the old points,
    so their hitting density there is only nearer to uniform. Nor does a uniform density imply a
    low variance; that needs an even chance to go on to B.

    Args:
        points: Where paths first crossed the circle, of shape (n, 2), such as a pilot's `states`.
        radius: The radius of the circle, whose centre is the origin.
        concentration: The κ of the von Mises kernel that estimates h; a smaller one smooths more.
            By default it maximises the leave-one-out likelihood.

    Raises:
        ValueError: If the density is so uneven that the image crosses itself.
    """
    x, y = _checked_points(points, _FEWEST_POINTS).T
    radius = positive_number("radius", radius)
    bins = np.rint(np.arctan2(y, x) / ANGLES[1]).astype(int) % N_VERTICES
    counts = np.bincount(bins, minlength=N_VERTICES)
    if concentration is None:
        concentration = max(_CONCENTRATIONS, key=lambda kappa: _left_out_likelihood(counts, kappa))
    concentration = positive_number("concentration", concentration)

    def attempt(concentration: float) -> tuple[np.ndarray, np.ndarray]:
        density = scipy.linalg.circulant(_von_mises(concentration)) @ counts / len(x)
        return density, radius * boundary_image(2 * np.pi * density)

    density, image = attempt(concentration)
    if not _is_simple(image):
        smoother = _CONCENTRATIONS[concentration > _CONCENTRATIONS][::-1]
        enough = next(kappa for kappa in smoother if _is_simple(attempt(kappa)[1]))
        raise ValueError(
            "The density of the points is so uneven that the image of the circle crosses itself. "
            f"Smooth it more, with a concentration below {enough:.3g}."
        )
    return Contour(radius, ANGLES.copy(), density, np.c_[image.real, image.imag])


def boundary_image(stretch: np.ndarray) -> np.ndarray:
    """φ at `ANGLES` on the unit circle, where |φ'| is `stretch`, φ(0) = 0 and φ'(0) > 0."""
    # The Schwarz kernel is 1 + 2 Σ (z/ξ)ⁿ, so its integral doubles the positive frequencies of
    # log |φ'| and drops the negative ones.
    half = N_VERTICES // 2
    series = np.fft.fft(np.log(np.maximum(stretch, _TINY)))[:half]
    series[1:] *= 2
    derivative = np.fft.fft(np.exp(np.fft.ifft(series, N_VERTICES)))[:half]
    return np.fft.ifft([0, *(derivative / np.arange(1, half + 1))], N_VERTICES)


def _von_mises(concentration: float) -> np.ndarray:
    kernel = scipy.special.softmax(concentration * np.cos(ANGLES))
    return kernel / ANGLES[1]


def _left_out_likelihood(counts: np.ndarray, concentration: float) -> float:
    kernel = _von_mises(concentration)
    others = scipy.linalg.circulant(kernel) @ counts - kernel[0]
    return float(counts @ np.log(np.maximum(others, _TINY)))


def _is_simple(vertices: np.ndarray) -> bool:
    """Whether no two sides of a polygon in the complex plane cross."""
    sides = np.roll(vertices, -1) - vertices
    left = (sides.conj()[:, None] * (vertices - vertices[:, None])).imag
    straddles = left * np.roll(left, -1, axis=1) < 0
    apart = (
        scipy.linalg.circulant(np.minimum(np.arange(len(sides)), np.arange(len(sides), 0, -1))) > 1
    )
    return not (straddles & straddles.T & apart).any()


def _checked_points(points: ArrayLike, fewest: int) -> np.ndarray:
    array = np.asarray(points, float)
    if array.ndim != 2 or array.shape[1] != 2 or len(array) < fewest:
        raise ValueError(f"points must have the shape (n, 2) with n ≥ {fewest}, not {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError("points must be finite.")
    return array
