import errno
import os

import numpy as np
import pytest

import amsjax
from tests.support.estimates import estimate_of
from tests.support.statistics import assert_same_runs

ESTIMATE = estimate_of([0.0, 0.1, 0.3], extinct=np.array([True, False, False]))


def test_a_round_trip_keeps_everything_at_exactly_the_given_path(tmp_path):
    ESTIMATE.save(tmp_path / "result")
    loaded = amsjax.load(tmp_path / "result")
    assert_same_runs(loaded, ESTIMATE)
    assert str(loaded) == str(ESTIMATE)
    assert os.listdir(tmp_path) == ["result"]


def test_a_failed_write_is_reported_and_keeps_the_old_file(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    ESTIMATE.save(tmp_path / "result.npz")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(amsjax.AmsError, match="No space left"):
        estimate_of([0.5]).save(tmp_path / "result.npz")
    assert_same_runs(amsjax.load(tmp_path / "result.npz"), ESTIMATE)
    assert os.listdir(tmp_path) == ["result.npz"]


def test_damage_anywhere_is_refused_or_harmless(tmp_path):
    path = tmp_path / "result.npz"
    ESTIMATE.save(path)
    whole = path.read_bytes()
    for position in range(0, len(whole), 7):
        flipped = bytes([whole[position] ^ 0x55])
        for broken in (whole[:position], whole[:position] + flipped + whole[position + 1 :]):
            path.write_bytes(broken)
            try:
                assert_same_runs(amsjax.load(path), ESTIMATE)
            except amsjax.AmsError as error:
                assert "damaged" in str(error)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ({"x": np.ones(3)}, "not written by amsjax"),
        ({"format_version": 99}, "format version 99.*Upgrade"),
        ({"format_version": 1, "header": np.array({}, object)}, "not written by amsjax"),
    ],
)
def test_foreign_newer_and_pickled_files_are_refused(tmp_path, contents, message):
    np.savez(tmp_path / "other.npz", **contents)
    with pytest.raises(amsjax.AmsError, match=message):
        amsjax.load(tmp_path / "other.npz")
