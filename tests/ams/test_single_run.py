"""The error bar of a single run, and its progress."""

import jax
import numpy as np
import pytest

import amsjax
from amsjax._ams.genealogy import Genealogy
from amsjax._ams.plan import AmsPlan
from amsjax._driver.options import Options
from amsjax._driver.run import run
from amsjax._estimates.single_run import variance_from_genealogy
from amsjax._lanes.chain import trace_chain
from amsjax._lanes.observer import Observer
from amsjax._lanes.rules import RULES
from tests.support.problems import KEY
from tests.support.statistics import assert_meets, mean_and_error

DRIFT, EXACT = amsjax.models.drift(), 3.59659e-4


def single_runs(n, k, n_runs, replay=True):
    """Many runs at once, each with its genealogy."""
    plan = AmsPlan.of(n, k, n_runs, 10**6, Options(), replay)
    scheme = plan.scheme(KEY, trace_chain(DRIFT, RULES), Genealogy(Observer()))
    return run(KEY, scheme, n_runs, plan.options, "ams", plan.settings)


@pytest.mark.parametrize(
    ("n", "k", "replay"),
    [
        (1000, 3, True),
        (1000, 200, True),
        (200, 20, False),
    ],
)
@pytest.mark.extended
def test_pairs_of_different_families_estimate_the_square_without_bias(n, k, replay):
    runs = single_runs(n, k, 1_000_000 // n, replay).runs
    variance = variance_from_genealogy(runs.ancestors, np.log1p(-1 / n) - runs.resampled / n**2)
    ratio = np.exp(runs.log_probability) / EXACT
    assert_meets(*mean_and_error(ratio**2 * variance - (ratio - 1) ** 2 + 0.03), 0.03, resolving=1)


def test_the_interval_covers():
    whole = single_runs(1000, 3, 1000)
    singles = [jax.tree.map(lambda c, i=i: c[i : i + 1], whole) for i in range(1000)]
    low, high = np.transpose([single.interval() for single in singles])
    assert 0.9 < np.mean((low < EXACT) & (high > EXACT)) < 0.99


@pytest.mark.extended
def test_one_run_prints_an_error_and_shows_its_level(capsys, tmp_path):
    estimate = amsjax.ams(KEY, DRIFT, n_replicas=20_000, n_runs=1, progress=True, levels=[1.5])
    assert abs(estimate.probability - EXACT) < 4 * estimate.std_error < 0.2 * EXACT
    assert not estimate.warnings and "nan" not in str(estimate)
    assert " of 1.9, p = " in capsys.readouterr().err
    estimate.save(tmp_path / "one.npz")
    assert amsjax.load(tmp_path / "one.npz").std_error == estimate.std_error


def test_few_families_are_warned_of_and_one_run_says_what_it_cannot_show():
    estimate = amsjax.ams(KEY, DRIFT, n_replicas=30, n_runs=1)
    assert "descend" in estimate.warnings[0]
    assert "cannot show a route" in str(estimate)
