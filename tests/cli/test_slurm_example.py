"""The batch script, with stand-ins for srun and scontrol."""

import os
import re
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "examples/gpu_nodes.sbatch"
STAND_INS = {
    "srun": """
case "$*" in
  *"amsjax selftest"*) echo selftest; eval "$SELFTEST";;
  *"amsjax run"*) echo run; eval "$RUN";;
esac""",
    "scontrol": 'echo "$*"',
}
TERMINATED = "kill -TERM $$"


@pytest.mark.parametrize(
    ("settings", "calls", "code"),
    [
        ({}, ["selftest", "run"], 0),
        ({"RUN": TERMINATED}, ["selftest", "run", "requeue 42"], 143),
        ({"RUN": TERMINATED, "SLURM_RESTART_COUNT": "20"}, ["selftest", "run"], 143),
        ({"RUN": f"kill -TERM $PPID; {TERMINATED}"}, ["selftest", "run"], -15),
        ({"RUN": "exit 1"}, ["selftest", "run"], 1),
        ({"SELFTEST": "exit 1"}, ["selftest"], 1),
    ],
    ids=["done", "time limit", "too many restarts", "cancelled", "error", "bad node"],
)
def test_only_the_time_limit_requeues(tmp_path, settings, calls, code):
    for name, text in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    job = {"SLURM_JOB_ID": "42", "SLURM_JOB_NUM_NODES": "2", **settings}
    job["PATH"] = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(["bash", SCRIPT], env=job, cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout.splitlines(), done.returncode) == (calls, code)


def test_the_tasks_are_warned_of_the_limit_and_the_job_may_be_requeued():
    directives = re.findall(r"^#SBATCH (\S+)", SCRIPT.read_text(), re.M)
    assert "--requeue" in directives
    assert any(directive.startswith("--signal=TERM@") for directive in directives)
