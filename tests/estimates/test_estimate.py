import math

import numpy as np
import pytest
from scipy import stats

import amsjax
from amsjax._estimates.summary import scientific
from tests.support.estimates import estimate_of


def test_the_mean_and_its_error():
    values = np.array([0.0, 0.1, 0.2, 0.5])
    estimate = estimate_of(values)
    assert estimate.probability == pytest.approx(0.2)
    assert estimate.std_error == pytest.approx(stats.sem(values))


def test_the_log_scale_is_right_where_the_probability_underflows():
    near, far = estimate_of([0.001, 0.002, 0.003]), estimate_of([0.001, 0.002, 0.003], shift=-5000)
    assert far.probability == 0
    assert far.log_probability == pytest.approx(near.log_probability - 5000, abs=1e-9)
    assert far.log_interval(0.5) == pytest.approx(np.array(near.log_interval(0.5)) - 5000)


def test_without_skew_the_interval_is_students():
    values = np.array([0.2, 0.3, 0.4, 0.5, 0.6])
    expected = stats.t.interval(0.9, 4, values.mean(), stats.sem(values))
    assert estimate_of(values).interval(0.9) == pytest.approx(expected)


def test_the_interval_allows_for_skew():
    """On these log-normal samples, Student's interval lies below the mean 9% of the time."""
    samples = 1e-6 * np.random.default_rng(0).lognormal(-0.5, 1, (20_000, 40))
    low, high = estimate_of(samples).interval(0.95)
    assert np.mean(high < 1e-6) < 0.06
    assert np.mean((low <= 1e-6) & (high >= 1e-6)) > 0.91


def test_the_interval_stays_between_zero_and_one():
    assert estimate_of([0, 0, 0.9]).interval() == (0, 1)


def test_all_zeros_give_an_upper_bound_and_a_warning():
    estimate = estimate_of(np.zeros(1000))
    assert (estimate.probability, estimate.log_probability) == (0, -math.inf)
    assert estimate.interval() == pytest.approx((0, 1 - 0.025 ** (1 / 1000)))
    assert "estimate is 0" in str(estimate)


def test_one_run_has_no_error_bar_and_says_so():
    estimate = estimate_of([0.1])
    assert math.isnan(estimate.std_error)
    assert estimate.interval() == (0, 1)
    assert estimate.warnings


def test_direct_simulation_has_a_binomial_error():
    estimate = estimate_of([0.5, 0.1], hits=np.array([128, 1]), samples=np.array([256, 10]))
    assert estimate.probability == pytest.approx(129 / 266)
    assert estimate.interval() == pytest.approx(stats.binomtest(129, 266).proportion_ci())


def test_a_level_in_percent_is_refused():
    with pytest.raises(ValueError, match="confidence must lie strictly between 0 and 1"):
        estimate_of([0.1, 0.2]).interval(95)


@pytest.mark.parametrize(
    ("log10", "text"),
    [(-3, "0.001"), (-400 + math.log10(2.5), "2.500e-400"), (500 - 1e-9, "1.000e+500")],
)
def test_numbers_print_beyond_the_range_of_floats(log10, text):
    assert scientific(log10 * math.log(10)) == text


def test_the_public_names_exist():
    assert all(hasattr(amsjax, name) for name in amsjax.__all__)
