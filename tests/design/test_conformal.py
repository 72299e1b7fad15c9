"""The conformal map against closed forms, and its curves as thresholds."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import special, stats

import amsjax
from amsjax import models
from amsjax._design.conformal import ANGLES, boundary_image
from tests.support.problems import KEY

CIRCLE = np.exp(1j * ANGLES)


def points_near_the_poles(kappa, n=20_000):
    """Their angles have a density in proportion to exp(−κ cos 2θ)."""
    rng = np.random.default_rng(0)
    angles = rng.vonmises(np.pi, kappa, n) / 2 + np.pi * rng.integers(2, size=n)
    return np.c_[np.cos(angles), np.sin(angles)]


@pytest.fixture(scope="module")
def oval():
    return amsjax.deform_circle(points_near_the_poles(0.7), 0.5)


def test_the_schwarz_integral_recovers_known_maps():
    c = 0.2 + 0.3j
    moebius = boundary_image(abs(1 - c * CIRCLE) ** -2)
    np.testing.assert_allclose(moebius, CIRCLE / (1 - c * CIRCLE), atol=1e-12)
    erf = boundary_image(abs(np.exp(-(CIRCLE**2))))
    np.testing.assert_allclose(erf, special.erf(CIRCLE) * np.pi**0.5 / 2, atol=1e-12)


def test_the_density_is_the_mean_of_von_mises_kernels():
    angles = ANGLES[[3, 3, 100, 150, 400, 512, 700, 701, 900, 1023]]
    contour = amsjax.deform_circle(np.c_[np.cos(angles), np.sin(angles)], 1, concentration=4)
    kernels = stats.vonmises.pdf(ANGLES[:, None], 4, loc=angles)
    np.testing.assert_allclose(contour.density, kernels.mean(axis=1))


def test_the_images_of_the_points_are_uniform_on_a_curve_of_the_same_length(oval):
    sides = np.linalg.norm(oval.vertices - np.roll(oval.vertices, 1, axis=0), axis=1)
    assert sides.sum() == pytest.approx(np.pi, rel=1e-4)
    x, y = points_near_the_poles(0.7).T
    images = oval.vertices[np.rint(np.arctan2(y, x) / ANGLES[1]).astype(int)]
    assert stats.kstest(oval.position(images), "uniform").pvalue > 1e-4
    assert stats.kstest(np.arctan2(y, x) / 2 / np.pi % 1, "uniform").pvalue < 1e-4


def test_an_image_that_crosses_itself_is_refused_with_a_remedy():
    points = points_near_the_poles(4.0)
    with pytest.raises(ValueError, match="crosses itself") as refusal:
        amsjax.deform_circle(points, 1)
    advice = float(str(refusal.value).split()[-1].rstrip("."))
    assert amsjax.deform_circle(points, 1, concentration=0.99 * advice).radius == 1


def test_the_coordinate_has_the_contours_as_level_sets(oval):
    coordinate = jax.jit(jax.vmap(amsjax.contour_coordinate([oval, 1.0])))
    circle = np.c_[CIRCLE.real, CIRCLE.imag]
    cell = 2.1 / 256
    for vertices, level in [(oval.vertices, 0.5), (circle, 1.0), (3 * circle, 3.0)]:
        slack = cell if level < 3 else 0.9  # far outside, the distance is not Euclidean
        np.testing.assert_allclose(coordinate(vertices), level, atol=slack)
    rays = np.array([coordinate(r * circle) for r in np.linspace(0.2, 2, 30)])
    assert (np.diff(rays, axis=0) > 0).all()


def test_bad_arguments(oval):
    for contours in ([0.45, oval], [oval, 0.55], [1.0, oval]):
        with pytest.raises(ValueError, match="does not lie inside"):
            amsjax.contour_coordinate(contours)
    with pytest.raises(ValueError, match="at least one"):
        amsjax.contour_coordinate([])
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        amsjax.contour_coordinate([1.0])(np.zeros(3))
    with pytest.raises(ValueError, match=r"shape \(n, 2\)"):
        amsjax.deform_circle(np.ones((100, 3)), 1)
    with pytest.raises(ValueError, match="radius must be above"):
        models.ornstein_uhlenbeck(0.005)


def assert_agrees(estimate, reference, error):
    assert abs(estimate.probability - reference) < 4 * np.hypot(estimate.std_error, error)
    assert estimate.std_error < 0.02 * reference


@pytest.mark.slow
def test_a_deformed_threshold_leaves_the_probability_alone(oval):
    problem = dataclasses.replace(
        models.ornstein_uhlenbeck(1.0), coordinate=amsjax.contour_coordinate([oval]), z_max=0.5
    )
    estimate = amsjax.fixed_splitting(KEY, problem, levels=[0.5], factors=2, n_runs=200)
    assert_agrees(estimate, 0.386, 0.001)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("radius", "reference", "error"), [(0.5, 0.726, 1e-3), (1.0, 0.386, 1e-3), (1.5, 0.0609, 5e-4)]
)
def test_the_model_agrees_with_an_independent_direct_simulation(radius, reference, error):
    levels = [radius / 3, 2 * radius / 3]
    estimate = amsjax.fixed_effort(KEY, models.ornstein_uhlenbeck(radius), levels=levels)
    assert_agrees(estimate, reference, error)
