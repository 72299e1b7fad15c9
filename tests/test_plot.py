import numpy as np
import pytest
from matplotlib.figure import Figure

import amsjax
from amsjax import models, plot
from tests.support.estimates import estimate_of
from tests.support.problems import KEY


@pytest.fixture
def ax():
    return Figure().subplots()


def test_the_running_mean_ends_at_the_estimate(ax):
    estimate = estimate_of(np.random.default_rng(0).uniform(size=500))
    assert plot.running_mean(estimate, ax, exact=0.5, label="ours") is ax
    assert tuple(ax.lines[0].get_xydata()[-1]) == (500, estimate.probability)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["ours", "exact"]


def test_the_distribution_accounts_for_every_run_and_all_of_the_mean(ax):
    plot.distribution(estimate_of([0, 1e-3, 1e-4, 1e-5]), ax)
    assert [patch.get_data().values.sum() for patch in ax.patches] == pytest.approx([0.75, 1])
    assert "25.0% gave 0" in ax.get_xlabel()


@pytest.mark.parametrize("values", [[0.0] * 30, [0.2], [1.0] * 30])
@pytest.mark.parametrize("draw", [plot.running_mean, plot.distribution])
def test_degenerate_estimates_can_be_drawn(ax, draw, values):
    draw(estimate_of(values), ax).figure.draw_without_rendering()
    assert np.isfinite(ax.get_ylim()).all()


@pytest.mark.extended
def test_paths_over_a_potential_and_the_curve(ax):
    problem = models.allen_cahn(20)
    paths = amsjax.reactive_paths(KEY, problem, n_replicas=20, n_runs=6, levels=[-0.5, 0, 0.5])
    plot.reactive_paths(paths, ax, potential=problem.dynamics.potential, n_paths=5)
    assert len(ax.lines) == 5 and ax.collections
    np.testing.assert_allclose(ax.lines[0].get_xydata()[[0, -1]], [[-0.9] * 2, [1] * 2], atol=0.05)
    along = plot.reactive_paths(paths, Figure().subplots(), project=problem.coordinate, n_paths=5)
    np.testing.assert_allclose(
        along.lines[0].get_ydata(), ax.lines[0].get_xydata().mean(1), atol=1e-6
    )
    line = plot.curve(paths.estimate, Figure().subplots()).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), paths.estimate.curve.probability)
