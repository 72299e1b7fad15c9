import dataclasses
import json

import jax
import numpy as np
import pytest

import amsjax
from amsjax import models
from amsjax._cli.main import execute


def job(seed, beta=8, **settings):
    return amsjax.ams(jax.random.key(seed), models.drift(beta), **{"n_runs": 100, **settings})


def test_the_command_and_the_function_pool_all_runs(tmp_path, capsys):
    parts = [job(0), job(1, n_runs=300)]
    for i, part in enumerate(parts):
        part.save(tmp_path / f"{i}.npz")
    files = [str(tmp_path / name) for name in ("0.npz", "1.npz")]
    assert execute(["merge", *files, "--json", "--output", str(tmp_path / "all.npz")]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["n_runs"] == 400
    assert printed["probability"] == pytest.approx(
        (parts[0].probability + 3 * parts[1].probability) / 4
    )
    np.testing.assert_array_equal(
        amsjax.load(tmp_path / "all.npz").runs.steps, amsjax.merge(parts).runs.steps
    )
    with pytest.raises(ValueError, match="repeats the runs"):
        amsjax.merge([tmp_path / "all.npz", parts[1]])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"seed": 0, "n_runs": 50}, "repeats the runs"),
        ({"seed": 1, "beta": 9}, "another problem"),
        ({"seed": 1, "n_replicas": 50, "k": 10}, "another setting"),
    ],
)
def test_what_does_not_belong_together_is_refused(other, message):
    with pytest.raises(ValueError, match=message):
        amsjax.merge([job(0), job(**other)])


def test_across_versions_of_jax_the_numbers_decide_and_a_warning_says_so():
    def from_another_jax(estimate):
        origin = dataclasses.replace(estimate._origin, code="traced otherwise", jax_version="0.1")
        return dataclasses.replace(estimate, _origin=origin)

    merged = amsjax.merge([job(0), from_another_jax(job(1))])
    assert "could not be compared" in amsjax.merge([job(2), merged]).warnings[-1]
    with pytest.raises(ValueError, match="another problem"):
        amsjax.merge([job(0), from_another_jax(job(1, beta=9))])
