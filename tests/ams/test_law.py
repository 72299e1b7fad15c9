"""The mean and the law of the estimator, against exact values and independent programs."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import amsjax
from amsjax import models
from tests.support import quadrature
from tests.support.plain_ams import plain_ams
from tests.support.problems import (
    KEY,
    double_well,
    finite_chain,
    finite_chain_probability,
    ruin,
    ruin_probability,
)
from tests.support.statistics import assert_mean, assert_same_mean, assert_unbiased

DRIFT = quadrature.drift(8).probability(1.0)


def assert_law(runs, iterations, resampled, mean_log=None, deviation_log=None):
    """The expected figures come from a scalar C program; each is good to its last digit."""
    assert_mean(runs.iterations, iterations, rounding=5e-4 * iterations)
    assert_mean(runs.resampled, resampled, rounding=7e-4 * resampled)
    if mean_log is not None:
        logs = runs.log_probability[np.isfinite(runs.log_probability)]
        assert_mean(logs, mean_log, rounding=0.002)
        assert_mean((logs - logs.mean()) ** 2, deviation_log**2, rounding=0.004 * deviation_log)


@pytest.mark.parametrize(
    ("n", "k", "n_runs", "law", "non_zero"),
    [
        (100, 1, 10_000, (318.7, 749.2, -8.040, 0.470), 1),
        (50, 10, 10_000, (27.82, 339.6, -8.156, 0.680), 1),
        (10, 1, 100_000, (32.49, 70.7, -9.106, 1.717), 0.987),
    ],
)
def test_drift_has_the_exact_mean_and_the_known_law(n, k, n_runs, law, non_zero):
    estimate = amsjax.ams(KEY, models.drift(8), n_replicas=n, k=k, n_runs=n_runs)
    assert_unbiased(estimate, DRIFT, resolving=0.04)
    assert_law(estimate.runs, *law)
    assert_mean(np.isfinite(estimate.runs.log_probability), non_zero, rounding=5e-4)


def test_most_runs_die_out_on_a_cold_drift():
    runs = amsjax.ams(KEY, models.drift(24), n_replicas=10, n_runs=50_000).runs
    assert_law(runs, 16.18, 75.6)
    assert_mean(~runs.extinct, 0.181, rounding=5e-4)
    np.testing.assert_array_equal(runs.extinct, np.isneginf(runs.log_probability))


def test_allen_cahn_has_the_exact_mean_and_the_known_law():
    estimate = amsjax.ams(KEY, models.allen_cahn(40), n_runs=2000)
    assert_unbiased(estimate, 1.59140e-5, resolving=0.04)
    assert_law(estimate.runs, 969, 1100, -11.112, 0.357)


@pytest.mark.parametrize(("beta", "exact"), [(10, 2.75490e-2), (20, 2.06269e-3), (80, 1.02706e-9)])
def test_allen_cahn_at_other_temperatures(beta, exact):
    assert_unbiased(amsjax.ams(KEY, models.allen_cahn(beta), n_runs=1000), exact, resolving=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("coordinate", ["from_a", "to_b", "abscissa"])
def test_the_mean_is_the_same_for_any_coordinate(coordinate):
    estimate = amsjax.ams(KEY, models.allen_cahn(20, coordinate=coordinate), n_runs=1000)
    assert_unbiased(estimate, 2.06269e-3, resolving=0.06)


@pytest.mark.slow
def test_bichannel():
    runs = amsjax.ams(KEY, models.bichannel(8.67), n_runs=1500).runs
    assert_mean(runs.iterations, 367, rounding=0.5)
    assert_mean(np.isfinite(runs.log_probability), 0.81, rounding=0.005)


def test_double_well():
    estimate = amsjax.ams(KEY, double_well(15.0), n_runs=1500)
    assert_unbiased(estimate, quadrature.double_well(15).probability(-0.9), resolving=0.08)


@pytest.mark.parametrize(
    ("n", "k"),
    [
        (2, 1),
        (3, 2),
        (5, 1),
        pytest.param(10, 9, marks=pytest.mark.slow),
        pytest.param(17, 3, marks=pytest.mark.slow),
    ],
)
def test_unbiased_with_very_few_replicas(n, k):
    """One weight factor too many or too few would be a bias of 6% or more."""
    estimate = amsjax.ams(KEY, models.drift(3), n_replicas=n, k=k, n_runs=200_000)
    assert_unbiased(estimate, quadrature.drift(3).probability(1.0), resolving=0.04)


@pytest.mark.parametrize(
    ("n", "k"), [(20, 1), pytest.param(20, 7, marks=pytest.mark.slow), (300, 130)]
)
def test_ties_on_an_integer_chain_meet_the_ruin_formula(n, k):
    estimate = amsjax.ams(KEY, ruin(), n_replicas=n, k=k, n_runs=400_000 // n)
    assert_unbiased(estimate, ruin_probability(), resolving=0.04)
    assert (estimate.runs.iterations <= 11).all()  # one level an iteration, however many tie


@pytest.mark.parametrize(
    ("n", "k", "repeats"),
    [(6, 1, 3000), pytest.param(12, 5, 2000, marks=pytest.mark.slow), (200, 128, 200)],
)
def test_the_law_is_that_of_the_plain_algorithm(n, k, repeats):
    rng = np.random.default_rng(0)
    rules = {
        "step": lambda rng, x: x - 0.1 + math.sqrt(0.2 / 4) * rng.standard_normal(),
        "coordinate": lambda x: x,
        "in_a": lambda x: x < 0.1,
        "in_b": lambda x: x > 1.9,
    }
    plain = np.array(
        [plain_ams(rng, start=1, z_max=1.9, n=n, k=k, **rules) for _ in range(repeats)]
    )
    runs = amsjax.ams(KEY, models.drift(4), n_replicas=n, k=k, n_runs=10 * repeats).runs
    assert_same_mean(np.exp(runs.log_probability), plain[:, 0])
    assert_same_mean(np.exp(runs.log_probability / 2), np.sqrt(plain[:, 0]))
    assert_same_mean(runs.log_probability > -np.inf, plain[:, 0] > 0)
    assert_same_mean(runs.iterations, plain[:, 1])
    assert_same_mean(runs.resampled, plain[:, 2])


def test_the_final_fraction_counts_paths_that_pass_z_max_and_fall_back():
    estimate = amsjax.ams(KEY, dataclasses.replace(models.drift(8), z_max=1.6), n_runs=5000)
    assert_unbiased(estimate, DRIFT, resolving=0.04)


def test_a_random_start_is_drawn_for_each_replica():
    problem = ruin(start=lambda key: jax.random.randint(key, (), 0, 4))
    exact = np.mean([ruin_probability(start=start) for start in range(4)])
    estimate = amsjax.ams(KEY, problem, n_replicas=30, n_runs=5000)
    assert_unbiased(estimate, exact, resolving=0.05)


@pytest.mark.extended
def test_a_state_of_mixed_types_too_large_to_split():
    def step(key, state):
        move = jnp.where(jax.random.bernoulli(key, 0.35), 1, -1)
        return {"x": state["x"] + move, "log": (state["log"][0].at[state["x"]].add(0.5), move > 0)}

    problem = amsjax.Transition(
        dynamics=amsjax.MarkovChain(step),
        start={"x": 1, "log": (jnp.zeros(40), False)},
        coordinate=lambda state: state["x"],
        in_a=lambda state: state["x"] == 0,
        in_b=lambda state: state["x"] == 12,
        z_max=11,
    )
    estimate = amsjax.ams(KEY, problem, n_replicas=30, n_runs=3000)
    assert_unbiased(estimate, ruin_probability(), resolving=0.08)


@pytest.mark.parametrize(("n", "k"), [(100, 1), (400, 200)])
@pytest.mark.extended
def test_float64_resolves_what_float32_cannot(x64, n, k):
    """Near 1e9, float32 has a spacing of 64, and no path would move."""
    problem = amsjax.Transition(
        dynamics=amsjax.OverdampedLangevin(lambda x: x, beta=8, dt=0.1),
        start=1e9 + 1,
        coordinate=lambda x: x,
        in_a=lambda x: x < 1e9 + 0.1,
        in_b=lambda x: x > 1e9 + 1.9,
        z_max=1e9 + 1.9,
    )
    estimate = amsjax.ams(KEY, problem, n_replicas=n, k=k, n_runs=2000)
    assert_unbiased(estimate, DRIFT, resolving=0.06)


def test_a_float32_state_in_64_bit_mode(x64):
    problem = dataclasses.replace(models.drift(8), start=np.ones(1, np.float32))
    assert_unbiased(amsjax.ams(KEY, problem, n_runs=2000), DRIFT, resolving=0.06)


@pytest.mark.parametrize(
    ("n", "k"), [(4, 1), pytest.param(7, 3, marks=pytest.mark.slow), (160, 128)]
)
@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**31 - 1))
@pytest.mark.extended
def test_any_small_chain_with_any_coordinate(n, k, seed):
    """Levels are arbitrary, with ties, and A may be high up or even above z_max."""
    rng = np.random.default_rng(seed)
    matrix = rng.dirichlet([3, 2, 2, 1, 1, 1, 0.3], size=7)
    levels = [*rng.integers(0, 5, size=6), 4]
    problem = finite_chain(matrix, levels)
    estimate = amsjax.ams(jax.random.key(seed), problem, n_replicas=n, k=k, n_runs=800_000 // n)
    assert_unbiased(estimate, finite_chain_probability(matrix), resolving=0.2)


@pytest.mark.parametrize(
    ("problem", "exact"),
    [(models.allen_cahn(10), 2.75490e-2), (ruin(0.45, 8), ruin_probability(0.45, 8))],
)
def test_monte_carlo(problem, exact):
    estimate = amsjax.monte_carlo(KEY, problem, n_samples=500_001)
    assert_unbiased(estimate, exact, resolving=0.04)
    assert estimate.runs.samples.sum() == 500_001


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "n_runs", "exact", "resolving"),
    [
        (models.drift(8), 1_000_000, 3.59659e-4, 0.003),
        (models.drift(24), 300_000, 1.20315e-10, 0.15),
        (models.allen_cahn(80), 30_000, 1.02706e-9, 0.015),
        (models.allen_cahn(80, 0.1, "from_a"), 20_000, 7.905e-9, 0.02),
        (models.bichannel(6.33), 30_000, 6.152e-7, 0.15),
        (models.bichannel(8.67), 100_000, 1.674e-9, 0.25),
    ],
)
def test_exact_values_closely(problem, n_runs, exact, resolving):
    assert_unbiased(amsjax.ams(KEY, problem, n_runs=n_runs), exact, resolving=resolving)
