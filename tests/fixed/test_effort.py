"""The law of fixed effort, and the error bar of a single run."""

import jax
import numpy as np
import pytest

import amsjax
from amsjax import theory
from amsjax._fixed.effort_scheme import _sum_of_squares
from tests.fixed.chains import DEEP, squared_errors
from tests.support.problems import KEY, ruin, ruin_probability
from tests.support.statistics import (
    assert_mean,
    assert_meets,
    assert_same_mean,
    assert_unbiased,
    mean_and_error,
)

RESAMPLINGS = ["keep_survivors", "multinomial"]
N = 1000
CROWDED = [1.2, 1.6, 2, 3, 4]  # a gambler's first win passes two of these levels


def deep(resampling, n_replicas=N, n_runs=4000):
    settings = {"n_replicas": n_replicas, "resampling": resampling, "n_runs": n_runs}
    return amsjax.fixed_effort(KEY, DEEP.problem, levels=DEEP.levels, **settings)


@pytest.fixture(scope="module")
def multinomial():
    return deep("multinomial")


@pytest.mark.parametrize("resampling", RESAMPLINGS)
def test_mean_and_variance_are_those_of_the_theory(resampling, multinomial):
    estimate = multinomial if resampling == "multinomial" else deep(resampling)
    p = DEEP.reach[-1]
    assert_unbiased(estimate, p, resolving=0.012)
    limit = theory.fixed_effort_variance(DEEP.operators, resampling=resampling)
    assert_meets(*mean_and_error(N * squared_errors(estimate, p)), limit, resolving=0.1)
    kept = estimate.runs.arrivals[:, :-1].sum(axis=1) * (resampling == "keep_survivors")
    np.testing.assert_array_equal(estimate.runs.resampled, 4 * N - kept)


def test_stage_probabilities(multinomial):
    exact = DEEP.reach / [1, *DEEP.reach[:-1]]
    fractions = multinomial.runs.arrivals / N
    errors = fractions.std(axis=0) / np.sqrt(len(fractions))
    assert (abs(multinomial.stage_probabilities - exact) < 4 * errors).all()
    assert multinomial.stage_probabilities.prod() == pytest.approx(multinomial.probability)


def test_the_variance_from_single_runs_is_the_spread_of_many(multinomial):
    p = DEEP.reach[-1]
    variances = multinomial.single_run_variance * np.exp(2 * multinomial.runs.log_probability)
    assert_same_mean(variances / p**2, squared_errors(multinomial, p))


def test_the_interval_of_a_single_run_covers(multinomial):
    singles = jax.tree.map(lambda column: column[:, None], multinomial)
    low, high = singles.interval(0.95)
    assert_mean((low < DEEP.reach[-1]) & (DEEP.reach[-1] < high), 0.95)


def test_one_multinomial_run_has_an_error_bar_that_survives_saving(multinomial, tmp_path):
    deep("multinomial", n_runs=1).save(tmp_path / "one.npz")
    one = amsjax.load(tmp_path / "one.npz")
    assert one.std_error == pytest.approx(
        one.probability * multinomial.single_run_variance[0] ** 0.5
    )
    assert one.interval()[0] < one.probability < one.interval()[1]
    assert one.warnings == ()


def test_few_ancestors_are_warned_of():
    settings = {"levels": CROWDED, "n_replicas": 3, "resampling": "multinomial", "n_runs": 1}
    one = amsjax.fixed_effort(KEY, ruin(1.0, goal=6), **settings)
    assert 1 <= one.runs.ancestors[0] < 3.001
    assert any("too few to trust the error bar" in warning for warning in one.warnings)


def test_one_run_that_keeps_survivors_has_no_error_bar():
    one = deep("keep_survivors", n_runs=1)
    assert np.isnan(one.std_error)
    assert any("multinomial" in warning for warning in one.warnings)
    with pytest.raises(AttributeError, match="multinomial"):
        _ = one.single_run_variance


@pytest.mark.parametrize("resampling", RESAMPLINGS)
def test_three_replicas_that_often_die_out_and_jump_levels_are_unbiased(resampling):
    settings = {"levels": CROWDED, "n_replicas": 3, "resampling": resampling}
    estimate = amsjax.fixed_effort(KEY, ruin(0.45, goal=6), n_runs=600_000, **settings)
    p = ruin_probability(0.45, goal=6)
    assert_unbiased(estimate, p, resolving=0.02)
    assert 0.2 < estimate.runs.extinct.mean() < 0.8
    if resampling == "multinomial":  # so is Lee and Whiteley's variance, at any size
        squares = np.exp(2 * estimate.runs.log_probability) * (1 - estimate.single_run_variance)
        assert_meets(*mean_and_error(squares), p**2, resolving=0.1)


def test_squares_of_large_families_do_not_overflow():
    sizes = np.zeros((1, 2**20), np.int32)
    sizes[0, :3] = 900_001, 70_000, 15
    assert jax.jit(_sum_of_squares)(sizes) == pytest.approx((sizes.astype(float) ** 2).sum())


@pytest.mark.slow
@pytest.mark.parametrize("resampling", RESAMPLINGS)
def test_the_two_resamplings_are_told_apart(resampling):
    errors = N * squared_errors(deep(resampling, n_runs=60_000), DEEP.reach[-1])
    limit = theory.fixed_effort_variance(DEEP.operators, resampling=resampling)
    assert_meets(*mean_and_error(errors), limit, resolving=0.03)
