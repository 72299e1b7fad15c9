import json
import subprocess

import jax
import pytest

import amsjax
from amsjax._cli.main import execute
from tests.support.statistics import assert_same_runs

USER_FILE = """
import amsjax
print("loading")
problem = amsjax.models.drift(4)
def cooled(inverse_temperature, factor=1, frozen=False):
    return amsjax.models.drift(inverse_temperature * factor + 99 * bool(frozen))
def spring(k=1):
    return problem
"""


@pytest.fixture(autouse=True)
def _user_files(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(USER_FILE)
    (tmp_path / "broken.py").write_text("x = 1\ny = x / 0\n")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "problem",
    [
        "drift --beta 4",
        "mine.py:problem",
        "mine.py:cooled --inverse-temperature=2 --factor 2 --frozen false",
    ],
)
def test_the_command_gives_what_the_function_does(capsys, problem):
    flags = "--replicas 50 --k 10 --runs 2e2 --seed 3 --json --output result.npz"
    assert execute(f"run {problem} {flags}".split()) == 0
    printed = json.loads(capsys.readouterr().out)
    expected = amsjax.ams(
        jax.random.key(3), amsjax.models.drift(4), n_replicas=50, k=10, n_runs=200
    )
    for name in ("probability", "log_probability", "std_error", "n_runs"):
        assert printed[name] == getattr(expected, name)
    assert printed["warnings"] == list(expected.warnings)
    assert_same_runs(amsjax.load("result.npz"), expected)


def test_json_stays_valid_when_the_estimate_is_zero(capsys):
    assert execute(["run", "drift", "--beta", "1000", "--runs", "1", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert (printed["probability"], printed["log_probability"]) == (0, None)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "required"),
        ("run nothing", "no model 'nothing'"),
        ("run drift --gamma 1", "unknown flag --gamma: drift takes --beta"),
        ("run drift --beta", "needs a value"),
        ("run drift --beta warm", "beta must be one real number"),
        ("run drift --beta -1", "beta must be positive"),
        ("run drift --k 100", "k must be below"),
        ("run drift --runs many", "--runs"),
        ("run drift --plot page.doc", "--plot must end in"),
        ("run drift --distributed", "srun"),
        ("run mine.py:spring --k 2", "Rename the parameter"),
        ("run drift --seed -1", "--seed"),
        ("run drift --output missing/result.npz", "missing or read-only"),
        ("run drift --max-steps 3", "max_steps = 3"),
        ("run allen-cahn --coordinate y", "coordinate must be one of"),
        ("run mine.py", "mine.py:problem"),
        ("run mine.py:other", "defines no 'other'"),
        ("run mine.py:cooled", "needs --inverse-temperature"),
        ("run mine.py:amsjax", "must be a Transition"),
        ("run absent.py:problem", "no file absent.py"),
        ("run broken.py:problem", "broken.py, line 2: ZeroDivisionError"),
    ],
)
def test_errors_are_one_line_and_a_failing_exit(capsys, words, message):
    assert execute(words.split()) != 0
    printed = capsys.readouterr()
    (line,) = printed.err.removeprefix("loading\n").splitlines()
    assert message in line
    assert not printed.out


@pytest.mark.extended
def test_a_real_process_prints_the_estimate_and_no_progress_into_a_pipe(command):
    done = subprocess.run([*command, "run", "drift"], capture_output=True, text=True, check=True)
    assert done.stdout.startswith("probability   0.0003")
    assert "run/s" not in done.stderr


@pytest.mark.extended
def test_a_reader_that_leaves_early_is_no_error_and_loses_nothing(command):
    words = ["run", "drift", "--runs", "20", "--output", "result.npz"]
    with subprocess.Popen(
        [*command, *words], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as job:
        job.stdout.close()
        assert b"Broken pipe" not in job.stderr.read()
    assert job.returncode == 0
    assert amsjax.load("result.npz").n_runs == 20


@pytest.mark.parametrize(
    "model", [pytest.param("drift", marks=pytest.mark.slow), "allen_cahn --beta 10"]
)
@pytest.mark.extended
def test_the_one_page_summary(model, tmp_path):
    assert execute(f"run {model} --runs 30 --plot page.svg".split()) == 0
    assert "Reactive paths" in (tmp_path / "page.svg").read_text()
