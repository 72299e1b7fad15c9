"""Several devices, and several processes over loopback."""

import subprocess
import sys

import jax
import pytest

import amsjax
from amsjax._estimates import storage
from tests.driver.loopback import slurm_step
from tests.support.processes import wait_until
from tests.support.statistics import assert_same_runs


def alone(n_runs):
    return amsjax.ams(jax.random.key(0), amsjax.models.drift(), n_runs=n_runs, threads=1)


@pytest.mark.extended
def test_several_devices_give_the_same_runs(tmp_path):
    program = """
import sys, jax, amsjax
from amsjax._driver import compiled
jax.config.update("jax_num_cpu_devices", 3)
amsjax.ams(jax.random.key(0), amsjax.models.drift(), n_runs=2000).save(sys.argv[1])
assert len({device for _, device in compiled._loops}) == 3
"""
    subprocess.run([sys.executable, "-c", program, tmp_path / "result"], check=True)
    assert_same_runs(amsjax.load(tmp_path / "result"), alone(2000))


@pytest.mark.extended
def test_two_processes_of_which_one_is_killed_resume_to_the_same_runs(tmp_path):
    path = tmp_path / "job.npz"
    job = ["run", "drift", "--distributed", "--threads", "1", "--checkpoint", path, "--runs"]
    with slurm_step([*job, "5e7"]) as tasks:
        wait_until(lambda: path.exists() and storage.read(path)[1]["done"].sum() > 500, *tasks)
        tasks[1].kill()
        tasks[1].wait()
    done = storage.read(path)[1]["done"]
    assert done[0::2].any() and done[1::2].any()  # each process was dealt every other run

    n_runs = len(done) + 1000
    with slurm_step([*job, str(n_runs), "--output", tmp_path / "result"]) as tasks:
        printed = [task.communicate(timeout=120)[0] for task in tasks]
        assert [task.returncode for task in tasks] == [0, 0]
    assert b"probability" in printed[0] and not printed[1]
    assert_same_runs(amsjax.load(tmp_path / "result"), alone(n_runs))
