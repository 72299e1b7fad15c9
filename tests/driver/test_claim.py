"""One writer at a time, and none for ever, whatever the file system does with locks."""

import errno
import fcntl
import os
import subprocess
import sys
from pathlib import Path

import pytest

import amsjax
from amsjax._driver import claim, threads
from tests.support.problems import KEY
from tests.support.processes import running


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "_BEAT_SECONDS", 0.02)
    monkeypatch.setattr(claim, "_SILENCE_SECONDS", 3600)
    return tmp_path / "job.npz"


def break_flock(monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_locks_a_second_writer_is_refused_until_the_first_ends(path, monkeypatch, code):
    break_flock(monkeypatch, code)
    with claim.claimed(path) as confirm:
        with pytest.raises(amsjax.AmsError, match="in use by another job"), claim.claimed(path):
            pass
        confirm()
    with claim.claimed(path):
        pass
    assert not list(path.parent.iterdir())


def test_a_writer_on_another_node_is_refused_where_locks_reach_one_node(path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    with claim.claimed(path):
        monkeypatch.setattr(claim, "_host", lambda: "another node")
        with pytest.raises(amsjax.AmsError, match="in use by another job"), claim.claimed(path):
            pass


@pytest.mark.parametrize("left", [b"another node\n1\n0f\n7\n", b"", b"\xff\x00"])
def test_what_a_dead_writer_left_is_taken_over(path, monkeypatch, left):
    break_flock(monkeypatch, errno.ENOSYS)
    monkeypatch.setattr(claim, "_SILENCE_SECONDS", 0.05)
    Path(f"{path}.writer").write_bytes(left)
    Path(f"{path}.lock").write_text("1\nanother node\n")  # filelock's marker
    with claim.claimed(path) as confirm:
        confirm()


def test_a_writer_that_was_taken_for_dead_writes_no_more(path, monkeypatch):
    pulse, before = Path(f"{path}.writer"), []

    def stand_still(*_):
        assert not before, "the job went on"
        pulse.unlink()
        pulse.write_text("successor")
        before.append(path.read_bytes())

    monkeypatch.setattr(threads, "work", stand_still)
    with pytest.raises(amsjax.AmsError, match="taken over by another job"):
        amsjax.ams(KEY, amsjax.models.drift(), n_runs=10, checkpoint=path)
    assert ([path.read_bytes()], pulse.read_text()) == (before, "successor")


@pytest.mark.extended
def test_without_locks_a_writer_killed_on_this_host_is_replaced_at_once(path, monkeypatch):
    program = """
import errno, fcntl, sys, time
from amsjax._driver import claim
def flock(*_):
    raise OSError(errno.ENOSYS, "no locks")
fcntl.flock = flock
with claim.claimed(sys.argv[1]):
    print(flush=True)
    time.sleep(600)
"""
    break_flock(monkeypatch, errno.ENOSYS)
    with running([sys.executable, "-c", program, path], stdout=subprocess.PIPE) as writer:
        assert writer.stdout.readline()
        with pytest.raises(amsjax.AmsError, match="in use by another job"), claim.claimed(path):
            pass
    with claim.claimed(path) as confirm:
        confirm()
