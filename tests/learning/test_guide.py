"""Learning a guide, with no coordinate."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import amsjax
from amsjax import models
from benchmarks.hard_problems import CASES
from tests.support import quadrature
from tests.support.problems import KEY, double_well
from tests.support.statistics import assert_meets, assert_same_runs, assert_unbiased

BARE = dataclasses.replace(models.drift(24), coordinate=None, z_max=None)


@pytest.mark.extended
def test_guided_alone_learns_and_its_checkpoint_keeps_the_guide(tmp_path, monkeypatch):
    path = tmp_path / "job.npz"
    estimate = amsjax.guided(KEY, BARE, checkpoint=path)
    assert_unbiased(estimate, 1.20315e-10, resolving=0.03)
    assert not estimate.warnings

    guide = amsjax.load_guide(f"{path}.guide", BARE)
    for x in (1.0, 1.3, 1.6):
        exact = np.log(quadrature.drift(24).probability(x))
        assert guide(jnp.array([x])) == pytest.approx(exact, abs=0.5)
    guide.save(tmp_path / "guide.npz")
    again = amsjax.guided(KEY, BARE, guide=amsjax.load_guide(tmp_path / "guide.npz", BARE))
    assert_same_runs(again, estimate)

    monkeypatch.setattr("amsjax._guiding.costed_guide", None)
    assert_same_runs(amsjax.guided(KEY, BARE, n_runs=1200, checkpoint=path), estimate, count=1000)
    with pytest.raises(amsjax.AmsError, match="of another problem"):
        amsjax.guided(KEY, models.drift(8), checkpoint=path)
    with pytest.raises(amsjax.AmsError, match="load_guide"):
        amsjax.load(tmp_path / "guide.npz")


@pytest.mark.extended
def test_a_mean_time_with_a_guide_learned_from_a_start_in_a():
    well = dataclasses.replace(
        double_well(15), start=jnp.array([-1.05]), coordinate=None, z_max=None
    )
    found = amsjax.transition_time(KEY, well, guide=amsjax.learn_guide(KEY, well, n_rounds=15))
    assert_meets(found.mean_time, found.mean_time_std_error, 3.6825e6, resolving=0.1)
    assert not found.warnings


@pytest.mark.extended
def test_a_b_that_cannot_be_reached_is_an_error():
    nowhere = dataclasses.replace(BARE, in_b=lambda x: x[0] ** 2 < -1)
    with pytest.raises(amsjax.AmsError, match="never reached B"):
        amsjax.learn_guide(KEY, nowhere, n_states=64)


@pytest.mark.slow
def test_a_mean_time_that_learns_by_itself():
    found = amsjax.transition_time(KEY, double_well(15), guide="learn")
    assert_meets(found.mean_time, found.mean_time_std_error, 3.6825e6, resolving=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case().exact])
def test_the_hard_problems(name):
    case = CASES[name]()
    estimate = amsjax.guided(KEY, case.problem, n_runs=case.guided_runs)
    assert_unbiased(estimate, case.exact, resolving=0.1)
    assert not estimate.warnings
