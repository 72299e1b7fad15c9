"""A pilot's operators and proposals, against exact values."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import amsjax
from benchmarks import fixed_levels
from tests.fixed.chains import DEEP
from tests.support import quadrature
from tests.support.problems import KEY, double_well, ruin, ruin_probability


def test_operators_and_costs_between_partitioned_thresholds():
    n = 60_000
    pilot = amsjax.pilot(
        KEY, DEEP.problem, levels=DEEP.levels, partition=lambda x: (x - 2) % 3, n_replicas=n
    )
    for k, (exact, cost) in enumerate(zip(DEEP.operators, DEEP.costs, strict=True)):
        exact, cost, tries = np.array(exact), np.array(cost), n / len(cost)
        assert (abs(pilot.operators[k] - exact) <= 4 * np.sqrt(exact * (1 - exact) / tries)).all()
        assert (abs(pilot.costs[k] - cost) <= 4 * np.sqrt(cost * (cost - 1) / tries)).all()
    first, *middle, last = pilot.operators
    assert pilot.probability == pytest.approx(np.linalg.multi_dot([first, *middle, last]))
    entrance = np.bincount((pilot.states[1] - 2) % 3, pilot.weights[1])
    np.testing.assert_allclose(entrance, first @ middle[0] / (first @ middle[0]).sum())


@pytest.mark.extended
def test_proposed_levels_are_equally_hard_on_the_double_well():
    n = 20_000
    pilot = amsjax.pilot(KEY, double_well(15.0), n_replicas=n)
    levels, factors = pilot.propose(p0=0.25)
    reach = [quadrature.double_well(15.0, high=z).probability(-0.9) for z in [*levels, 1.0]]
    log_chances = np.diff(np.log([1, *reach]))
    assert len(log_chances) in (11, 12)  # log p / log p0 is 11.45
    # A proposed stage spans two of the pilot's, each with a relative variance of about 1 / n.
    assert abs(log_chances - log_chances.mean()).max() < 4 * np.sqrt(3 / n)
    np.testing.assert_allclose(factors, pilot.probability ** (-1 / len(reach)), rtol=0.01)


def test_proposed_levels_are_distinct_when_the_coordinate_has_ties():
    pilot = amsjax.pilot(KEY, ruin())
    levels, factors = pilot.propose(p0=0.9)
    np.testing.assert_array_equal(levels, np.arange(1, 11))
    assert len(factors) == 10
    assert abs(np.log(pilot.probability / ruin_probability())) < 4 * np.sqrt(12 / 2000)


def test_a_pilot_that_cannot_go_on_says_where():
    with pytest.raises(amsjax.AmsError, match="from the start above level 1"):
        amsjax.pilot(KEY, ruin(up=0.0))
    with pytest.raises(amsjax.AmsError, match=r"In the pilot.*max_steps"):
        amsjax.pilot(KEY, ruin(), max_steps=2)
    with pytest.raises(ValueError, match="Use monte_carlo"):
        amsjax.pilot(KEY, ruin(up=1.0)).propose()
    with pytest.raises(ValueError, match="from 0 to 1023, not -3"):
        amsjax.pilot(KEY, ruin(), levels=[2], partition=lambda x: -x)


def test_bad_arguments_are_refused_before_compiling(compilations):
    with pytest.raises(TypeError, match="whole number or truth value"):
        amsjax.pilot(KEY, ruin(), partition=lambda x: x / 2)
    with pytest.raises(TypeError, match="partition must be a function"):
        amsjax.pilot(KEY, ruin(), partition=3)
    with pytest.raises(ValueError, match="increasing"):
        amsjax.pilot(KEY, ruin(), levels=[3, 2])
    with pytest.raises(TypeError, match=r"outside jax\.jit"):
        jax.jit(lambda key: amsjax.pilot(key, ruin()))(KEY)
    assert not compilations


@pytest.mark.slow
def test_states_keep_their_structure_when_they_are_too_large_to_split():
    walk = ruin().dynamics.step
    problem = dataclasses.replace(
        ruin(),
        dynamics=amsjax.MarkovChain(lambda key, s: {**s, "x": walk(key, s["x"])}),
        start={"x": 1, "baggage": jnp.ones(100)},
        coordinate=lambda s: s["x"],
        in_a=lambda s: s["x"] <= 0,
        in_b=lambda s: s["x"] >= 12,
    )
    states = amsjax.pilot(KEY, problem, levels=[3, 6, 9]).states[1]
    assert (states["x"] == 7).all()
    chex.assert_shape(states["baggage"], (len(states["x"]), 100))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fixed_splitting", "fixed_effort"])
def test_the_proposal_beats_even_levels_at_equal_cost(method):
    proposed, even = (fixed_levels.efficiency(method, n, 3000) for n in (None, 13))
    assert proposed["levels"] == even["levels"]
    gap = even["variance × steps"] - proposed["variance × steps"]
    assert gap > 4 * np.hypot(even["±"], proposed["±"])
