"""The law of fixed splitting, and its guards against a runaway population."""

import re

import jax
import numpy as np
import pytest

import amsjax
from amsjax import theory
from amsjax._fixed import splitting
from tests.fixed.chains import DEEP, EXAMPLE_4_1, squared_errors
from tests.support.problems import KEY, ruin, ruin_probability
from tests.support.statistics import assert_mean, assert_meets, assert_unbiased, mean_and_error

RUIN_LEVELS = [2, 4, 6, 8, 10]


@pytest.mark.parametrize(
    ("chain", "factors"),
    [(EXAMPLE_4_1, 10), (DEEP, [2, 3, 4, 2]), (DEEP, [1.5, 3.3, 0.5, 2.75])],
    ids=["example 4.1", "whole", "fractional"],
)
def test_mean_variance_and_cost_are_those_of_the_theory(chain, factors):
    estimate = amsjax.fixed_splitting(
        KEY, chain.problem, levels=chain.levels, factors=factors, n_replicas=30, n_runs=40_000
    )
    p = chain.reach[-1]
    assert_unbiased(estimate, p, resolving=0.04)
    variance = theory.splitting_variance(chain.operators, factors, 30)
    assert_meets(*mean_and_error(squared_errors(estimate, p)), variance.total, resolving=0.08)
    assert_mean(estimate.runs.resampled + 30, theory.splitting_cost(chain.operators, factors, 30))
    steps = theory.splitting_cost(chain.operators, factors, 30, costs=chain.costs)
    assert_meets(*mean_and_error(estimate.runs.steps), steps, resolving=0.01)
    assert (abs(estimate.curve.probability - chain.reach[:-1]) < 4 * estimate.curve.std_error).all()


def test_one_step_may_cross_several_levels():
    levels = [1.2, 1.5, 1.8, 11.2, 11.5]  # three between two states, and two just below B
    estimate = amsjax.fixed_splitting(
        KEY, ruin(), levels=levels, factors=[2, 1.5, 3, 2, 2], n_runs=10_000
    )
    assert_unbiased(estimate, ruin_probability(), resolving=0.08)
    arrivals = estimate.runs.arrivals
    np.testing.assert_array_equal(arrivals[:, 1], 2 * arrivals[:, 0])
    np.testing.assert_array_equal(arrivals[:, 5], 4 * arrivals[:, 3])


def test_a_population_far_above_the_lanes_is_counted_in_full():
    estimate = amsjax.fixed_splitting(KEY, ruin(up=1.0), levels=RUIN_LEVELS, factors=4, n_runs=3)
    np.testing.assert_array_equal(estimate.runs.arrivals, [100 * 4 ** np.arange(6)] * 3)
    np.testing.assert_allclose(estimate.runs.log_probability, 0, atol=1e-12)


def test_explosive_factors_are_refused_with_their_expected_cost():
    reach = [1, *(ruin_probability(goal=level + 1) for level in RUIN_LEVELS)]
    exact = 100 * 1000 * 100.0 ** np.arange(6) @ reach
    with pytest.raises(ValueError, match="explosive") as refusal:
        amsjax.fixed_splitting(KEY, ruin(), levels=RUIN_LEVELS, factors=100)
    stated = float(re.search(r"expected cost of (\S+) paths", str(refusal.value))[1])
    assert abs(np.log(stated / exact)) < 4 * 0.24  # the pilot's error, over five stages


def test_large_factors_that_only_balance_the_losses_are_accepted():
    estimate = amsjax.fixed_splitting(KEY, ruin(0.25), levels=RUIN_LEVELS, factors=9, n_runs=5000)
    assert_unbiased(estimate, ruin_probability(0.25), resolving=0.06)


def test_a_tree_that_outgrows_its_stream_numbers_is_an_error(monkeypatch):
    monkeypatch.setattr(splitting, "MOST_PATHS_IN_A_TREE", 50)
    with pytest.raises(amsjax.AmsError, match=r"50 descendants\. Lower the factors"):
        amsjax.fixed_splitting(KEY, ruin(up=1.0), levels=RUIN_LEVELS, factors=4, n_runs=3)


def test_counts_stay_exact_beyond_int32(monkeypatch):
    monkeypatch.setattr(splitting, "run", lambda key, scheme, *_: scheme)
    scheme = amsjax.fixed_splitting(KEY, ruin(), levels=[2], factors=2, lanes=1)

    @jax.jit
    def report_after_many_rounds():
        def one_round(_, work):
            walk = work.walk._replace(arrivals=work.walk.arrivals + 1_000_003)
            return scheme.end_round(work._replace(walk=walk))

        return scheme.report(jax.lax.fori_loop(0, 10_001, one_round, scheme.blank()))

    columns = scheme.columns(jax.device_get(report_after_many_rounds()))
    assert columns["arrivals"].tolist() == [[10_001 * 1_000_003] * 2]
