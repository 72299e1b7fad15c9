"""Several devices, and several processes over loopback."""

import contextlib
import os
import socket
import subprocess
import sys

import jax
import pytest

import amsjax
from amsjax._estimates import storage
from tests.support.processes import running, wait_until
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


@contextlib.contextmanager
def slurm_step(command):
    """Two tasks, with the variables that srun would set, bound to loopback alone."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {
        "SLURM_JOB_ID": "1",
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_NTASKS": "2",
        "JAX_COORDINATOR_ADDRESS": f"127.0.0.1:{port}",
        "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}",
    }
    # Collectives are never used, and Gloo would listen on the host's own address.
    launch = "import jax; jax.config.update('jax_cpu_collectives_implementation', None); "
    launch += "import amsjax.__main__"
    inherited = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    with contextlib.ExitStack() as stack:
        yield [
            stack.enter_context(
                running(
                    [sys.executable, "-c", launch, *command],
                    env=inherited | shared | {"SLURM_PROCID": rank, "SLURM_LOCALID": rank},
                    stdout=subprocess.PIPE,
                )
            )
            for rank in "01"
        ]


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
