"""Every method from the command line, and `amsjax show`."""

import json

import jax
import numpy as np
import pytest
from scipy import stats

import amsjax
from amsjax._cli.main import execute
from amsjax._estimates import storage
from tests.support.statistics import assert_meets, assert_same_runs

USER_FILE = """
import jax, amsjax
well = amsjax.Transition(
    amsjax.OverdampedLangevin(lambda x: (x**2 - 1) ** 2, beta=5.0, dt=0.01),
    -1.0, lambda x: x, lambda x: x < -1, z_max=1.0,
)
stationary = amsjax.Transition(
    amsjax.Diffusion(lambda x: -x, 1.0, dt=0.01),
    lambda key: jax.random.normal(key) / 1.99**0.5, lambda x: x, z_max=3.0, horizon=5.0,
)
tail = amsjax.Exceedance(lambda u: u[0], amsjax.StandardNormal(1), 4.0)
def named(samples, levels=1):
    return amsjax.models.drift(samples * levels)
"""
DRIFT = 3.59659e-4


@pytest.fixture(autouse=True)
def _user_file(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(USER_FILE)
    monkeypatch.chdir(tmp_path)


def fields(capsys, words):
    assert execute([*words.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


def run_and_show(capsys, tmp_path, words):
    """The JSON of a command, which its checkpoint must give again."""
    found = fields(capsys, f"run {words} --checkpoint job.npz --plot run.svg")
    shown = fields(capsys, "show job.npz --plot shown.svg")
    costs = {"seconds": 0, "steps": 0}  # a checkpoint has only those of the last stage
    assert shown | costs == found | costs
    for page in "run.svg", "shown.svg":
        assert "95% interval" in (tmp_path / page).read_text()
    return found


@pytest.mark.parametrize(
    ("words", "exact"),
    [
        ("drift --method monte-carlo --samples 2e6", DRIFT),
        ("drift --method fixed-effort", DRIFT),
        ("drift --method fixed-splitting --levels 1.2,1.4,1.6,1.8", DRIFT),
        ("mine.py:tail --method guided", stats.norm.sf(4)),
        pytest.param("drift --method fixed-splitting", DRIFT, marks=pytest.mark.slow),
        pytest.param("drift --method guided --paths 50", DRIFT, marks=pytest.mark.slow),
    ],
)
@pytest.mark.extended
def test_probabilities(capsys, tmp_path, words, exact):
    found = run_and_show(capsys, tmp_path, words)
    assert_meets(found["probability"], found["std_error"], exact, resolving=0.2)


@pytest.mark.extended
def test_a_mean_time(capsys, tmp_path):
    found = run_and_show(capsys, tmp_path, "mine.py:well --method transition-time --exits 2e5")
    assert_meets(found["mean_time"], found["mean_time_std_error"], 180.46, resolving=0.15)


@pytest.mark.extended
def test_return_times(capsys, tmp_path):
    found = run_and_show(capsys, tmp_path, "mine.py:stationary --method return-times --levels 2,3")
    exact = -5 / np.log1p(-np.array([7.6714e-2, 7.5561e-4]))
    for figures in zip(found["return_time"], found["return_time_std_error"], exact, strict=True):
        assert_meets(*figures, resolving=0.2)


@pytest.mark.extended
def test_a_quantile(capsys, tmp_path):
    found = run_and_show(capsys, tmp_path, "mine.py:tail --method quantile --probability 1e-6")
    low, high = found["quantile_interval"]
    assert_meets(found["quantile"], (high - low) / 4, stats.norm.isf(1e-6), resolving=0.02)


def test_a_problem_keeps_parameters_that_are_flags_of_other_methods(capsys):
    fields(capsys, "run mine.py:named --samples 2 --levels 2 --replicas 50 --k 10 --output out.npz")
    expected = amsjax.ams(jax.random.key(0), amsjax.models.drift(4), n_replicas=50, k=10)
    assert_same_runs(amsjax.load("out.npz"), expected)


def test_a_checkpoint_with_runs_under_way(capsys):
    fields(capsys, "run drift --replicas 50 --k 10 --runs 30 --checkpoint job.npz")
    whole, (header, arrays) = amsjax.load("job.npz"), storage.read("job.npz")
    storage.write("job.npz", header, arrays | {"done": np.arange(30) != 25})
    assert execute(["show", "job.npz", "--output", "first.npz"]) == 0
    assert "29 runs have ended; these are the first 25" in capsys.readouterr().out
    assert_same_runs(amsjax.load("first.npz"), whole, 25)
    storage.write("job.npz", header, arrays | {"done": np.arange(30) != 0})
    assert fields(capsys, "show job.npz") == {"method": "ams", "n_runs": 0}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run mine.py:tail --method quantile", "needs --probability"),
        ("run drift --method quantile --probability 1e-3", "Exceedance"),
        ("run drift --method fixed-splitting --factors 3", "--factors needs --levels"),
        ("run drift --method fixed-effort --levels 1.2;1.4", "--levels"),
        ("run drift --method monte-carlo --runs 5", "--runs does not apply to monte-carlo"),
        ("run drift --method guided --guide absent.npz", "absent.npz"),
        ("run drift --method return-times", "must have a horizon"),
        ("run mine.py:named --method monte-carlo --samples 5", "Rename the parameter"),
        ("show absent.npz", "no file absent.npz"),
        ("show mine.py", "damaged or was not written by amsjax"),
    ],
)
def test_errors(capsys, words, message):
    assert execute(words.split()) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
