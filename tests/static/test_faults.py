"""How codes for static problems go wrong. One family of scores spares compilations."""

import dataclasses
import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import amsjax
from amsjax import Exceedance, Sampler, StandardNormal, last_particle, quantile, subset_simulation
from benchmarks.static_coverage import coverage
from benchmarks.static_problems import Known, linear
from tests.support.statistics import SIGMAS, assert_same_runs, assert_unbiased

KEY = jax.random.key(0)
tail = stats.norm.sf
both = pytest.mark.parametrize("method", [last_particle, subset_simulation])


def shaped(threshold, *, slope=0.0, stairs=0.0, jump_at=math.inf, nan_from=math.inf, **more):
    """The same program for any of these numbers."""
    numbers = np.array([slope, stairs, jump_at, nan_from], np.float32)

    def score(numbers, u):
        value = numbers[0] * u[0] + numbers[1] * jnp.floor(u[0]) + (u[0] > numbers[2])
        return jnp.where(u[0] > numbers[3], jnp.nan, value)

    return Exceedance(jax.tree_util.Partial(score, numbers), StandardNormal(1), threshold, **more)


@both
@pytest.mark.parametrize(
    ("problem", "exact"),
    [
        (shaped(4.5, stairs=1), tail(5)),
        (shaped(4, stairs=1), tail(5)),
        (shaped(4, stairs=1, inclusive=True), tail(4)),
        (shaped(0, stairs=-1, inclusive=True), 1 - tail(1)),  # the score is −0.0 on [0, 1)
        (shaped(0.5, jump_at=2.7), tail(2.7)),  # all plateau, with 0.3% beyond it
    ],
)
@pytest.mark.extended
def test_steps_and_plateaus_do_no_harm(method, problem, exact):
    estimate = method(KEY, problem)
    assert_unbiased(estimate, exact, resolving=0.11)
    assert not estimate.warnings


@both
def test_a_constant_score_ends_within_the_budget(method):
    estimate = method(KEY, shaped(0.5), n_runs=2, patience=100_000)
    assert estimate.probability == 0
    assert (estimate.runs.steps < 150_000).all()
    (warning,) = estimate.warnings
    assert "2 of 2 runs found no higher score in patience = 100,000" in warning
    chex.assert_shape(estimate.failure_samples, (0, 1))


@both
def test_a_certain_event_has_probability_one(method):
    estimate = method(KEY, shaped(0.0, inclusive=True))
    assert (estimate.probability, estimate.interval(), estimate.warnings) == (1, (1, 1), ())


@both
def test_an_event_out_of_reach_stops_at_the_floor(method):
    estimate = method(KEY, shaped(1e30, slope=1), n_runs=1)
    assert estimate.probability == 0
    assert "fell below min_log_probability = -700" in estimate.warnings[0]
    lower = method(KEY, shaped(1e30, slope=1), n_runs=1, min_log_probability=-20)
    assert 25 < estimate.runs.iterations[0] / lower.runs.iterations[0] < 40


@both
def test_a_nan_score_is_an_error_that_names_the_inputs(method):
    with pytest.raises(amsjax.AmsError, match=r"score is NaN at the inputs \[[5-7]\.\d+\]"):
        method(KEY, shaped(6, slope=1, nan_from=5))


@both
def test_intervals_cover(method):
    row = coverage(method, Known(shaped(3, slope=1), tail(3)), repeats=24, seed=0)
    assert row["covered"] >= 24 * 0.95 - SIGMAS * math.sqrt(24 * 0.95 * 0.05)
    assert abs(row["mean/exact"] - 1) < SIGMAS * row["±"] < 0.015
    assert not row["warned"]


@both
def test_a_run_depends_on_the_key_and_its_number_alone(method, compilations):
    problem = shaped(3.5, slope=1, stairs=0.25)
    few = method(KEY, problem, n_runs=3, threads=1)
    compilations.clear()
    assert_same_runs(few, method(KEY, problem, n_runs=7, threads=2), count=3)
    other = method(KEY, dataclasses.replace(problem, threshold=4.2), n_runs=3)
    assert (other.runs.log_probability < few.runs.log_probability).all()
    assert not compilations


def test_the_far_tail_in_float32():
    estimate = last_particle(KEY, shaped(16.5, slope=1))
    assert_unbiased(estimate, tail(16.5), resolving=0.4)
    assert not estimate.warnings


def test_one_run_with_moves_says_what_its_interval_assumes():
    estimate = last_particle(KEY, shaped(5, slope=1), n_runs=1)
    low, high = estimate.interval(0.9999)
    assert low < tail(5) < high < 3 * low
    assert "Poisson law" in estimate.warnings[0]


def test_an_estimate_keeps_its_views_in_a_file(tmp_path):
    estimate = last_particle(KEY, shaped(3, slope=1), n_runs=1)
    estimate.save(tmp_path / "one.npz")
    loaded = amsjax.load(tmp_path / "one.npz")
    assert str(loaded) == str(estimate)
    np.testing.assert_array_equal(loaded.failure_samples, estimate.failure_samples)


def test_the_walk_does_not_stall_in_high_dimension():
    known = linear(100, 5.0)
    estimate = subset_simulation(KEY, known.problem, n_particles=2000)
    assert_unbiased(estimate, known.probability, resolving=0.2)
    assert not estimate.warnings


def test_chains_that_never_move_are_reported():
    inputs = Sampler(jax.random.normal, move=lambda key, x: x)
    estimate = subset_simulation(KEY, Exceedance(lambda x: x, inputs, 1.5), n_particles=1000)
    assert "Mixing is poor: in 100%" in estimate.warnings[0]


@pytest.mark.extended
def test_quantiles_of_smooth_stepped_and_bounded_scores(tmp_path):
    smooth = quantile(KEY, shaped(None, slope=1), probability=1e-9)
    low, high = smooth.interval(0.9999)
    assert low < stats.norm.isf(1e-9) < high < low + 0.06
    assert low < smooth.value < high
    assert not smooth.warnings
    smooth.estimate.save(tmp_path / "quantile.npz")
    assert str(amsjax.Quantile(amsjax.load(tmp_path / "quantile.npz"))) == str(smooth)

    # Well between the stairs at 2.9e-7 and 9.9e-10: at 1e-9, one run could give either.
    stepped = quantile(KEY, shaped(None, stairs=1), probability=1e-8, n_runs=1)
    assert stepped.value == 5
    bounded = quantile(KEY, shaped(None, jump_at=0), probability=1e-9, n_runs=6, patience=50_000)
    assert (bounded.value, bounded.interval()) == (1, (1, 1))
    assert "no higher score" in bounded.warnings[0]


@pytest.mark.parametrize("n_runs", [1, 6])
def test_the_intervals_of_quantiles_cover(n_runs):
    pooled = quantile(KEY, shaped(None, slope=1), probability=1e-9, n_runs=120)
    calls = jax.tree.map(lambda runs: runs.reshape(-1, n_runs, *runs.shape[1:]), pooled)
    low, high = calls.interval(0.6)
    covered = np.mean((low <= stats.norm.isf(1e-9)) & (stats.norm.isf(1e-9) <= high))
    nominal = {1: 0.6, 6: 1 - 2 * 7 / 64}[n_runs]
    assert abs(covered - nominal) < SIGMAS * math.sqrt(nominal * (1 - nominal) / len(low))
