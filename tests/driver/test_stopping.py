import jax
import pytest

import amsjax
from amsjax import models
from tests.support.problems import KEY
from tests.support.statistics import assert_same_runs

DRIFT = models.drift()


def test_rtol_stops_at_the_same_prefix_whatever_the_threads_or_a_checkpoint(tmp_path):
    estimate = amsjax.ams(KEY, DRIFT, rtol=0.01, threads=1)
    assert 0.009 < estimate.std_error / estimate.probability <= 0.01
    assert_same_runs(estimate, amsjax.ams(KEY, DRIFT, n_runs=estimate.n_runs))
    amsjax.ams(KEY, DRIFT, n_runs=500, checkpoint=tmp_path / "job")
    resumed = amsjax.ams(KEY, DRIFT, rtol=0.01, threads=3, checkpoint=tmp_path / "job")
    assert_same_runs(estimate, resumed)


def test_a_missed_rtol_is_a_warning():
    estimate = amsjax.ams(KEY, DRIFT, rtol=0.001, n_runs=200)
    assert estimate.n_runs == 200
    assert "short of rtol = 0.001" in estimate.warnings[-1]


def test_a_time_budget_keeps_a_prefix_of_the_runs():
    estimate = amsjax.ams(KEY, DRIFT, max_seconds=2, threads=3)
    assert_same_runs(estimate, amsjax.ams(KEY, DRIFT, n_runs=estimate.n_runs))


@pytest.mark.parametrize(
    "options", [{"rtol": 0}, {"max_seconds": -1}, {"checkpoint": "no/such/folder"}, {"devices": []}]
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        amsjax.ams(KEY, DRIFT, **options)


def test_stopping_rules_are_refused_under_jit():
    with pytest.raises(ValueError, match="outside jax"):
        jax.jit(lambda key: amsjax.ams(key, DRIFT, rtol=0.1).probability)(KEY)
