"""Every kind of problem that a release saved is still recognised, whatever the engine became."""

import shutil

import jax
import numpy as np
import pytest

import amsjax
from tests.compatibility.jobs import FOLDER, JOBS


@pytest.mark.parametrize("job", JOBS)
def test_a_checkpoint_resumes_and_merges(job, tmp_path):
    for file in FOLDER.glob(f"{job.__name__}.checkpoint*"):
        shutil.copy(file, tmp_path)
    path = tmp_path / f"{job.__name__}.checkpoint.npz"
    saved, other = amsjax.load(path), amsjax.load(FOLDER / f"{job.__name__}.result.npz")
    resumed = job(jax.random.key(1), checkpoint=path)
    np.testing.assert_array_equal(resumed.runs.log_probability, saved.runs.log_probability)
    assert amsjax.load(path).cost.lane_steps == saved.cost.lane_steps  # no run was made again
    assert resumed.cost.lane_steps >= saved.cost.lane_steps  # with any other stages
    for parts in ([resumed, other], [other, resumed]):
        assert amsjax.merge(parts).probability == pytest.approx(
            (saved.probability + other.probability) / 2
        )
