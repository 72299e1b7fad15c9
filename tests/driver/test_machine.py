import pytest

from amsjax._driver import machine

STEP = "slurm/uid_7/job_42/step_0"
V1, V2 = "memory.limit_in_bytes", "memory.max"
NO_LIMIT = 2**63 - 4096


@pytest.mark.parametrize(
    ("groups", "mounts", "files"),
    [
        pytest.param(
            f"5:cpuset:/other\n4:memory:/{STEP}/task_0\n0::/\n",
            "",
            {
                f"memory/{V1}": NO_LIMIT,
                f"memory/other/{V1}": 1,
                f"memory/slurm/uid_7/job_42/{V1}": 5000,
                f"memory/{STEP}/{V1}": 6000,
                f"memory/{STEP}/task_0/{V1}": NO_LIMIT,
            },
            id="version 1, nested",
        ),
        pytest.param(
            f"4:cpu,memory:/{STEP}\n",
            "30 25 0:26 / {top}/both rw shared:9 - cgroup cgroup rw,cpu,memory\n",
            {f"both/{STEP}/{V1}": 5000},
            id="version 1, mounted elsewhere",
        ),
        pytest.param(
            "4:memory:/docker/abc/inner\n",
            "30 25 0:26 /docker/abc {top}/memory ro - cgroup cgroup rw,memory\n",
            {f"memory/{V1}": 6000, f"memory/inner/{V1}": 5000},
            id="version 1, in a container",
        ),
        pytest.param(
            f"0::/{STEP}\n",
            "",
            {f"slurm/uid_7/job_42/{V2}": 5000, f"{STEP}/{V2}": "max"},
            id="version 2",
        ),
    ],
)
def test_the_lowest_limit_above_the_process_counts(tmp_path, monkeypatch, groups, mounts, files):
    top = tmp_path / "groups"
    for name, limit in files.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(f"{limit}\n")
    (tmp_path / "cgroup").write_text(groups)
    (tmp_path / "mountinfo").write_text(mounts.format(top=top))
    monkeypatch.setattr(machine, "_CGROUPS", top)
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    assert machine.memory_bytes() == 5000
