import json
import math

import jax
import pytest

import amsjax
from amsjax._cli.main import execute
from tests.support.statistics import assert_same_runs

STATIC_FILE = """
import amsjax
problem = amsjax.Exceedance(lambda u: u[0], amsjax.StandardNormal(1), 3.0)
"""
# These have the same shape, and so share one compiled loop.
FILES = {
    "small.cnf": "p cnf 3 4\n1 2 0\n-1 3 0\n2 0\n-1 0\n",  # two models
    "wide.cnf": "p cnf 2003 4\n1 2 0\n-1 3 0\n2 0\n-1 0\n",
    "none.cnf": "p cnf 3 4\n1 2 0\n-1 3 0\n1 0\n-3 0\n",
    "projected.cnf": "p cnf 2 1\nc p show 1 0\n1 2 0\n",
    "static.py": STATIC_FILE,
}


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def printed(capsys):
    def printed(words):
        assert execute(words.split()) == 0
        text = capsys.readouterr().out
        return json.loads(text, parse_constant=pytest.fail) if "--json" in words else text

    return printed


def test_the_command_gives_what_the_function_does(printed):
    fields = printed("count small.cnf --runs 40 --seed 3 --json --output count.npz")
    expected = amsjax.count_models(jax.random.key(3), amsjax.read_dimacs("small.cnf"), n_runs=40)
    assert fields["count"] == expected.count == pytest.approx(2, rel=0.02)
    assert (fields["log10_count"], fields["warnings"]) == (expected.log10_count, [])
    assert_same_runs(amsjax.load("count.npz"), expected.estimate)


def test_a_count_beyond_the_floats(printed):
    small, wide = printed("count small.cnf --json"), printed("count wide.cnf --json")
    assert wide["count"] is None
    assert wide["log10_count"] == pytest.approx(small["log10_count"] + 2000 * math.log10(2))
    mantissa, exponent = printed("count wide.cnf").split()[1].split("e+")
    assert math.log10(float(mantissa)) + int(exponent) == pytest.approx(wide["log10_count"])


def test_finding_no_solution_is_not_called_a_proof(printed):
    fields = printed("count none.cnf --json")
    assert (fields["count"], fields["log10_count"]) == (0, None)
    assert "not a proof" in fields["warnings"][0]
    assert printed("count none.cnf").startswith("models        none found")


def test_run_takes_an_exceedance(printed):
    fields = printed("run static.py:problem --method subset-simulation --p0 0.2 --json")
    assert (fields["method"], fields["settings"]["p0"]) == ("subset_simulation", 0.2)
    assert abs(fields["probability"] - 1.3499e-3) < 4 * fields["std_error"] < 1e-4


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("count", "required"),
        ("count absent.cnf", "absent.cnf"),
        ("count projected.cnf", "line 2: 'c p show 1 0' states a projected problem"),
        ("count small.cnf --particles 1", "n_particles must be at least 2"),
        ("count small.cnf --replicas 5", "unexpected argument '--replicas'"),
        ("run static.py:problem --k 2", "--k does not apply to last-particle"),
        ("run drift --particles 9", "--particles does not apply to ams"),
        ("run drift --method last-particle", "must be an Exceedance"),
    ],
)
def test_errors_are_one_line_and_a_failing_exit(capsys, words, message):
    assert execute(words.split()) != 0
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
