"""Files that a release wrote must open and resume for ever. Never write them again."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import amsjax
from tests.support.statistics import assert_same_runs

FOLDER = Path(__file__).parent / "format_1"
KEY = jax.random.key(1)
WELLS = amsjax.models.allen_cahn(beta=10.0)


def paths_job(**more):
    watch = {"levels": [0.0], "observables": {"time": amsjax.Observable.duration()}}
    return amsjax.ams(KEY, WELLS, n_replicas=10, lanes=4, **watch, **more)


def static_job(**more):
    load = amsjax.Exceedance(lambda x: x[0] - 0.5, amsjax.Independent([stats.uniform(0, 2)]), 1.4)
    return amsjax.subset_simulation(KEY, load, n_particles=160, n_failure_samples=2, **more)


def test_a_result_opens_whole():
    estimate = amsjax.load(FOLDER / "result.npz")
    assert (estimate.method, estimate.n_runs, estimate.settings["n_replicas"]) == ("ams", 30, 10)
    assert estimate.probability == pytest.approx(0.024478235)
    assert estimate.curve.probability[0] == pytest.approx(0.044863414)
    assert estimate.observables["time"].given_b.value == pytest.approx(11.434816)


def test_a_single_run_of_format_2_opens_with_its_error_bar():
    estimate = amsjax.load(FOLDER.with_name("format_2") / "result.npz")
    assert (estimate.probability, estimate.std_error) == pytest.approx((0.025894325, 0.0028489924))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(("name", "job"), [("paths", paths_job), ("static", static_job)])
def test_a_checkpoint_is_recognised_and_extended(version, name, job, tmp_path):
    path = shutil.copy(FOLDER.with_name(f"format_{version}") / f"{name}.checkpoint.npz", tmp_path)
    saved = amsjax.load(path)
    resumed = job(n_runs=saved.n_runs + 10, checkpoint=path)
    assert_same_runs(resumed, saved, count=saved.n_runs)
    assert (resumed.runs.steps > 0).all()


@pytest.mark.parametrize("version", [1, 2])
def test_a_coordinate_opens(version):
    learned = amsjax.load_coordinate(
        FOLDER.with_name(f"format_{version}") / "coordinate.npz", WELLS
    )
    assert learned.coordinate(np.array([-0.5, -0.4])) == pytest.approx(-8.7572603, rel=1e-4)


def test_a_guide_opens():
    guide = amsjax.load_guide(FOLDER.with_name("format_2") / "guide.npz", WELLS)
    x = np.array([-0.5, -0.4])
    assert (guide(x), guide._ahead(x, {}), guide.thinning) == pytest.approx(
        (-8.85311, -8.64557, 1.0), rel=1e-4
    )
