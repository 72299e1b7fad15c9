"""A job that is stopped in any way resumes to the result of one that was not."""

import contextlib
import dataclasses
import errno
import os
import signal
import subprocess
import time

import jax
import numpy as np
import pytest
from scipy import stats

import amsjax
from amsjax import models
from amsjax._driver.claim import claimed
from amsjax._estimates import storage
from tests.support.problems import KEY
from tests.support.processes import running, wait_until
from tests.support.statistics import assert_same_runs

DRIFT = models.drift()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "job.npz"


def finished_runs(path):
    return storage.read(path)[1]["done"].sum() if path.exists() else 0


@pytest.mark.extended
def test_killed_terminated_and_interrupted_processes_resume_to_the_same_result(command, path):
    """The job is far too long to end, so each signal finds it at work."""
    job = [*command, "run", "drift", "--seed", "5", "--checkpoint", path, "--threads"]
    codes = {signal.SIGKILL: -signal.SIGKILL, signal.SIGTERM: -signal.SIGTERM, signal.SIGINT: 130}
    for threads, (sent, code) in enumerate(codes.items(), start=1):
        before = finished_runs(path)
        with running([*job, str(threads), "--runs", "5e7"]) as process:
            wait_until(lambda before=before: finished_runs(path) > before, process)
            saved = finished_runs(path)
            time.sleep(0.4)
            process.send_signal(sent)
            assert process.wait(60) == code
        assert sent == signal.SIGKILL or finished_runs(path) > saved
    n_runs = len(storage.read(path)[1]["done"]) + 500
    resumed = amsjax.ams(jax.random.key(5), DRIFT, n_runs=n_runs, checkpoint=path)
    assert_same_runs(resumed, amsjax.ams(jax.random.key(5), DRIFT, n_runs=n_runs))
    assert_same_runs(amsjax.load(path), resumed, count=n_runs)


@pytest.mark.parametrize("settings", [{"k": 1}, {"k": 500}, {"k": 500, "replay": False}])
@pytest.mark.extended
def test_a_single_long_run_is_saved_part_way(path, settings):
    """Each call gets half as long again. If progress were lost, the work would triple."""
    settings = {"n_replicas": 5000, "n_runs": 1, "lanes": 16, **settings}
    whole, resumed, attempts = amsjax.ams(KEY, DRIFT, **settings), None, 0
    while resumed is None:
        attempts, seconds = attempts + 1, 1e-4 * 1.5**attempts
        with contextlib.suppress(amsjax.AmsError):
            resumed = amsjax.ams(KEY, DRIFT, checkpoint=path, max_seconds=seconds, **settings)
    assert attempts > 1
    assert_same_runs(resumed, whole)
    assert resumed.cost.lane_steps < 1.2 * whole.cost.lane_steps


def test_more_runs_extend_it_and_fewer_lose_nothing(path):
    amsjax.ams(KEY, DRIFT, n_runs=300, checkpoint=path)
    longer = amsjax.ams(KEY, DRIFT, n_runs=500, checkpoint=path)
    assert_same_runs(longer, amsjax.ams(KEY, DRIFT, n_runs=500))
    shorter = amsjax.ams(KEY, DRIFT, n_runs=100, checkpoint=path)
    assert (shorter.n_runs, amsjax.load(path).n_runs) == (100, 500)
    assert shorter.cost.lane_steps == longer.cost.lane_steps


def test_pools_of_another_program_are_made_again(path):
    settings = {"n_replicas": 2000, "n_runs": 2, "checkpoint": path}
    with pytest.raises(amsjax.AmsError, match="first run had not ended"):
        amsjax.ams(KEY, DRIFT, lanes=3, max_seconds=1e-9, **settings)
    with pytest.raises(amsjax.AmsError, match="has not ended"):
        amsjax.load(path)
    assert amsjax.ams(KEY, DRIFT, lanes=2, **settings).runs.iterations.min() > 1000


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": jax.random.key(1)}, "another key"),
        ({"k": 2}, r"another setting \(k=1, not 2\)"),
        ({"levels": [1.5]}, "another setting"),
        ({"problem": models.drift(8.01)}, "another problem"),
        ({"problem": dataclasses.replace(DRIFT, in_a=lambda x: x[0] < 0.11)}, "another problem"),
        ({"problem": dataclasses.replace(DRIFT, in_a=lambda x: x[0] <= 0.1)}, "another problem"),
        ({"problem": dataclasses.replace(DRIFT, start=np.array([1.1]))}, "another problem"),
    ],
)
def test_a_checkpoint_of_something_else_is_refused_and_left_alone(path, changes, message):
    amsjax.ams(KEY, DRIFT, n_runs=10, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(amsjax.AmsError, match=message):
        amsjax.ams(**{"key": KEY, "problem": DRIFT, "n_runs": 20, "checkpoint": path, **changes})
    assert path.read_bytes() == before


@pytest.mark.parametrize("fault", ["damaged", "format version"])
def test_a_damaged_or_newer_checkpoint_is_refused_and_left_alone(path, monkeypatch, fault):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", storage.FORMAT_VERSION + (fault != "damaged"))
        amsjax.ams(KEY, DRIFT, n_runs=10, checkpoint=path)
    if fault == "damaged":
        path.write_bytes(path.read_bytes()[:-100])
    before = path.read_bytes()
    with pytest.raises(amsjax.AmsError, match=fault):
        amsjax.ams(KEY, DRIFT, n_runs=20, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.extended
def test_a_second_writer_is_refused(command, path):
    with claimed(path):
        second = subprocess.run(
            [*command, "run", "drift", "--checkpoint", path], capture_output=True
        )
    assert second.returncode == 1
    assert b"in use by another job" in second.stderr


def test_a_full_disk_is_reported_and_the_last_good_file_stays(path, monkeypatch):
    def disk_full(file, header, arrays):
        file.write(b"the first bytes")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    first = amsjax.ams(KEY, DRIFT, n_runs=10, checkpoint=path)
    monkeypatch.setattr(storage, "encode", disk_full)
    with pytest.raises(amsjax.AmsError, match="No space left"):
        amsjax.ams(KEY, DRIFT, n_runs=20, checkpoint=path)
    assert_same_runs(amsjax.load(path), first)
    assert not list(path.parent.glob("*.draft"))


def test_work_before_a_failure_is_kept_and_a_higher_cap_resumes_it(path):
    with pytest.raises(amsjax.AmsError, match="max_steps"):
        amsjax.ams(KEY, DRIFT, n_runs=2000, checkpoint=path, max_steps=45)
    resumed = amsjax.ams(KEY, DRIFT, n_runs=2000, checkpoint=path)
    assert_same_runs(resumed, amsjax.ams(KEY, DRIFT, n_runs=2000))


def tail(threshold=3.0, inputs=None, **more):
    return amsjax.Exceedance(lambda u: u[0], inputs or amsjax.StandardNormal(1), threshold, **more)


@pytest.mark.parametrize(
    ("method", "problem", "settings"),
    [
        (amsjax.fixed_splitting, DRIFT, {"levels": [1.3, 1.6], "factors": 8}),
        (amsjax.fixed_effort, DRIFT, {"levels": [1.3, 1.6]}),
        (amsjax.last_particle, tail(), {"n_particles": 128}),
        (amsjax.subset_simulation, tail(), {"n_particles": 1280}),
    ],
)
@pytest.mark.extended
def test_every_method_resumes_from_part_way(path, method, problem, settings):
    with pytest.raises(amsjax.AmsError, match="first run had not ended"):
        method(KEY, problem, checkpoint=path, max_seconds=1e-9, n_runs=4, **settings)
    assert any(name.startswith("pools/") for name in storage.read(path)[1])
    resumed = method(KEY, problem, checkpoint=path, n_runs=6, **settings)
    assert_same_runs(resumed, method(KEY, problem, n_runs=6, **settings))


def test_direct_simulation_resumes_to_any_number_of_samples(path):
    for n_samples in (300, 1000, 600):
        resumed = amsjax.monte_carlo(KEY, tail(0.0), n_samples=n_samples, checkpoint=path)
        assert_same_runs(resumed, amsjax.monte_carlo(KEY, tail(0.0), n_samples=n_samples))


def test_static_problems_are_told_apart(path):
    uniform, wider = (amsjax.Independent([stats.uniform(0, width)]) for width in (4, 5))
    amsjax.monte_carlo(KEY, tail(inputs=uniform), n_samples=256, checkpoint=path)
    for other in (tail(3.5, uniform), tail(3.0, uniform, inclusive=True), tail(3.0, wider), tail()):
        with pytest.raises(amsjax.AmsError, match="another problem"):
            amsjax.monte_carlo(KEY, other, n_samples=256, checkpoint=path)
