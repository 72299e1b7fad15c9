import json

import numpy as np
import pytest

import amsjax
from amsjax._cli.main import execute
from amsjax._sbml.conditions import Z_MAX, condition
from tests.support.networks import chance_by, immigration_file, mean_time, sbml
from tests.support.statistics import assert_meets


@pytest.fixture
def model(tmp_path):
    (tmp_path / "model.xml").write_text(immigration_file())
    return str(tmp_path / "model.xml")


@pytest.mark.extended
def test_a_probability_by_a_horizon(model, capsys):
    flags = "--until", "X >= 15", "--horizon", "2", "--set", "birth=3", "--json"
    assert execute(["run", model, *flags]) == 0
    result = json.loads(capsys.readouterr().out)
    exact = chance_by(2, 4, 15, birth=3.0)
    assert_meets(result["probability"], result["std_error"], exact, resolving=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("top", "method"), [(8, "ams"), (22, "transition_time")])
def test_a_mean_time_whether_or_not_it_is_rare(model, capsys, top, method):
    assert execute(["run", model, "--until", f"X >= {top}", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["method"] == method
    exact = mean_time(4, top)
    assert_meets(result["mean_time"], result["mean_time_std_error"], exact, resolving=0.15)


@pytest.mark.parametrize(
    ("text", "members"),
    [
        ("X > 7", [8, 9]),
        ("X >= 2 * birth", [8, 9]),
        ("X == 0", [0]),
        ("!(X > 1) || 6 < X <= 7", [0, 1, 7]),
        ("X / 10 >= 0.65 && X != 8", [7, 9]),
    ],
)
def test_conditions_and_their_coordinates(model, text, members):
    goal, states = condition(amsjax.read_sbml(model), "--until", text), np.arange(10)[:, None]
    assert np.flatnonzero(goal.holds(states)).tolist() == members
    assert np.flatnonzero(goal.level(states) > Z_MAX).tolist() == members
    assert goal.level(states[4]) < goal.level(states[members[0] + (1 if members[0] == 0 else -1)])


def test_a_species_hides_a_constant_of_its_name(tmp_path):
    (tmp_path / "model.xml").write_text(sbml({"Pi": 0}, {"r": ([], ["Pi"], "1")}))
    goal = condition(amsjax.read_sbml(tmp_path / "model.xml"), "--until", "Pi > 4")
    assert goal.holds(np.array([[4], [5]])).tolist() == [False, True]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "say which event"),
        (["--until", "X"], "must be a comparison"),
        (["--until", "Y > 1"], "Y is no species"),
        (["--until", "__import__('os')"], "cannot read"),
        (["--until", "birth > 1"], "names no species"),
        (["--until", "X > 9", "--horizon", "-1"], "horizon must be positive"),
        (["--until", "X > 9", "--set", "birth"], "NAME=NUMBER"),
        (["--until", "X > 9", "--birth", "2"], "--set NAME=VALUE"),
    ],
)
def test_bad_flags(model, capsys, flags, message):
    assert execute(["run", model, *flags]) == 2
    assert message in capsys.readouterr().err
