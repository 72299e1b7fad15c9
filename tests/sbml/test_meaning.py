import dataclasses
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import amsjax
from tests.support.networks import add_event, fill, immigration_file, sbml
from tests.support.statistics import assert_mean

KEY = jax.random.key(0)
SUITE = Path(__file__).parents[3] / "shared/data/sbml"
each_level = pytest.mark.parametrize("level", [(2, 4), (3, 1), (3, 2)])


def rates(network, *t):
    return np.asarray(network.dynamics.rates(network.start, *t))


@each_level
def test_concentrations_locals_and_boundaries(read, level):
    species = {
        "P": {"InitialConcentration": 40, "HasOnlySubstanceUnits": False},
        "D": 3,
        "Source": {"InitialAmount": 7, "BoundaryCondition": True},
        "Buffer": {"InitialAmount": 0.5, "BoundaryCondition": True, "Constant": True},
    }
    reactions = {
        "pair": (["P", "P"], ["D"], "cell * k * P^2"),
        "batch": (["Source", "Buffer"], ["P"] * 5, "k * Source * Buffer"),
        "halve": (["D"], [], "k * (D / 2)"),
    }

    def edit(model):
        law = model.getReaction("batch").getKineticLaw()
        fill(
            law.createLocalParameter() if level[0] == 3 else law.createParameter(), Id="k", Value=4
        )

    network = read(sbml(species, reactions, {"k": 0.1}, size=2.5, level=level, edit=edit))
    assert network.species == ("P", "D", "Source")
    assert network.parameters == {"k": 0.1, "batch.k": 4}
    assert network.start.tolist() == [100, 3, 7]
    assert network.dynamics.jumps.tolist() == [[-2, 1, 0], [5, 0, 0], [0, -1, 0]]
    np.testing.assert_allclose(rates(network), [400, 14, 0.15], rtol=1e-6)
    np.testing.assert_allclose(rates(network.with_parameters({"batch.k": 2}))[1], 7)
    assert network.amount("P")(network.start) == 100
    assert network.amount("Buffer")(np.zeros((4, 3))).tolist() == [0.5] * 4


@each_level
def test_functions_rules_and_initial_assignments(read, level):
    def edit(model):
        fill(model.createFunctionDefinition(), Id="hill", Math="lambda(X, n, X^n / (1 + X^n))")
        fill(model.createAssignmentRule(), Variable="total", Math="X + Y")
        fill(model.createAssignmentRule(), Variable="Y", Math="2 * X")
        fill(model.createInitialAssignment(), Symbol="X", Math="first + 1")
        fill(model.createInitialAssignment(), Symbol="fixed", Math="total")

    species = {"X": 0, "Y": {"InitialAmount": 0, "HasOnlySubstanceUnits": False}}
    reactions = {"a": ([], ["X"], "hill(total, 0.5)"), "b": (["X"], [], "fixed * a")}
    values = {"first": 2, "total": 0, "fixed": 0}
    network = read(sbml(species, reactions, values, size=10, level=level, edit=edit))
    assert network.parameters == {"first": 2} and network.start.tolist() == [3]
    np.testing.assert_allclose(network.dynamics.rates(jnp.array([12])), [6 / 7, 54 / 7], rtol=1e-6)
    assert network.amount("Y")(np.array([[1], [2]])).tolist() == [20, 40]
    assert dataclasses.replace(network, parameters={"first": 9}).start.tolist() == [10]
    with pytest.raises(TypeError, match="start, which holds counts"):
        jax.grad(lambda first: 1.0 * network.with_parameters(first=first).start[0])(2.0)


def test_mathematics(read):
    exact = {
        "log10(X) + ln(X) + log(2, X)": math.log10(4) + math.log(4) + 2,
        "sqrt(X) + root(3, 2 * X) + exp(-X)": 4 + math.exp(-4),
        "piecewise(1, X < 2, 2, 3 < X <= 4 && !(X == 5), 3)": 2,
        "factorial(X) + floor(X / 3) + ceil(X / 3) + abs(1 - X)": 30,
        "max(X, 1, 7) + min(X, 9) + rem(X, 3) + quotient(X, 3)": 13,
        "(X > 1) + (X > 2) + xor(X > 1, true) + sec(X - 4) + pi": 3 + math.pi,
        "X * 1e-30 * avogadro * 1e-30 * avogadro": 4 * 6.02214179e-7**2,
        "floor((X + 37) / 41) + ((X + 11) / 3 > 5)": 1,
        " + ".join(["X"] * 400): 1600,
        **{f"{i} * X * (X - {i / 4})": i * (16 - i) for i in range(1, 11)},
    }
    reactions = {f"r{i}": ([], ["X"], law) for i, law in enumerate(exact)}
    np.testing.assert_allclose(rates(read(sbml({"X": 4}, reactions))), [*exact.values()], rtol=1e-6)


def test_a_reset_at_a_time_and_new_parameters_without_compiling(read, compilations):
    def edit(model):
        fill(model.createParameter(), Id="when", Value=2.5, Constant=True)
        add_event(model, "reset", "time >= when", {"X": "20"})

    def counts(network):
        times = [1.0, 2.5, 3.0]
        return amsjax.simulate(KEY, network.dynamics, network.start, times=times, n_samples=10_000)

    network = read(immigration_file(edit=edit))
    first = counts(network)[..., 0]
    assert (first[:, 1] == 20).all()
    assert_mean(first[:, 0], 4)
    assert_mean(first[:, 2], 4 + 16 * math.exp(-0.5))
    compilations.clear()
    assert_mean(counts(network.with_parameters(birth=0, when=2))[:, 2, 0], 20 / math.e)
    assert not compilations


@pytest.mark.extended
def test_events_that_set_parameters_and_answer_counts(read):
    def edit(model):
        add_event(model, "on", "time > 1", {"k": "2.5"})
        add_event(model, "wrap", "X > 2", {"X": "0", "laps": "laps + 1"})

    network = read(sbml({"X": 0}, {"tick": ([], ["X"], "k")}, {"k": 0, "laps": 0}, edit=edit))
    states = amsjax.simulate(KEY, network.dynamics, network.start, times=[1, 5], n_samples=10_000)
    x, laps = network.amount("X")(states), network.amount("laps")(states)
    assert x.max() == 2 and not states[:, 0].any()
    assert_mean((x + 3 * laps)[:, 1], 10)


@pytest.mark.parametrize(
    ("second", "end"),
    [
        ({}, 24),
        ({"early": False}, 30),
        ({"persists": False}, 10),
        ({"was_true": True}, 10),
        ({"priority": "2"}, 10),
    ],
)
def test_simultaneous_events(read, second, end):
    def edit(model):
        add_event(model, "first", "X == 4", {"X": "10"}, priority="1")
        add_event(model, "second", "X < 8", {"X": "X + 20"}, **second)

    assert read(immigration_file(edit=edit)).start.tolist() == [end]


def test_events_set_each_other_off(read):
    def chain(model):
        add_event(model, "later", "X == 7", {"X": "9"})
        add_event(model, "sooner", "X == 4", {"X": "7"})

    def loop(model):
        add_event(model, "up", "X == 4", {"X": "7"})
        add_event(model, "down", "X == 7", {"X": "4"})

    assert read(immigration_file(edit=chain)).start.tolist() == [9]
    with pytest.raises(ValueError, match=r"event up .*without end"):
        read(immigration_file(edit=loop))


@pytest.mark.slow
def test_faults_while_running_name_the_element(read):
    def run(network):
        amsjax.simulate(KEY, network.dynamics, network.start, times=[100])

    def edit(model):
        add_event(model, "divide", "X >= 5", {"X": "X / 2"})

    with pytest.raises(amsjax.AmsError, match=r"event divide failed at the state \[5\] of \(X\)"):
        run(read(immigration_file(edit=edit)))
    with pytest.raises(amsjax.AmsError, match=r"reaction drain led to the state \[-1\]"):
        run(read(sbml({"X": 2}, {"drain": (["X"], [], "1")})))


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(SUITE.glob("*.xml")), ids=lambda path: path.stem)
def test_the_discrete_stochastic_models_test_suite(path):
    network = amsjax.read_sbml(path)
    results = SUITE / f"{path.name[:5]}-results.csv"
    known = np.genfromtxt(results, delimiter=",", names=True, deletechars="")
    states = amsjax.simulate(
        KEY, network.dynamics, network.start, times=known["time"], n_samples=10_000
    )
    for name in (column[:-5] for column in known.dtype.names if column.endswith("-mean")):
        amounts = np.asarray(network.amount(name)(states), float).T
        for values, mean, sd in zip(
            amounts, known[f"{name}-mean"], known[f"{name}-sd"], strict=True
        ):
            assert_mean(values, mean, rounding=1e-5)
            assert_mean((values - mean) ** 2, sd**2, rounding=1e-4 * sd)
