import dataclasses
import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from jax.tree_util import Partial

import amsjax
from amsjax import JumpProcess, Observable, Transition
from amsjax._lanes import jumping
from amsjax._lanes.rules import RULES, path_rules
from amsjax._xla.numerics import LongSum
from tests.support.networks import chance_by, generator, immigration, mean_time
from tests.support.statistics import assert_mean, assert_meets, assert_unbiased

KEY = jax.random.key(0)
CLIMB = Transition(immigration(), [4], lambda x: x[0], z_max=15, horizon=2.0)


def test_counts_at_given_times_have_the_exact_law(compilations):
    times = [0.0, 0.01, 0.5, 6.0]
    states = amsjax.simulate(KEY, immigration(), [0], times=times, n_samples=40_000)
    chex.assert_shape(states, (40_000, 4, 1))
    chex.assert_type(states, np.int32)
    for counts, t in zip(states[..., 0].T, times, strict=True):
        mean = 4 * -math.expm1(-t)  # of a Poisson law
        assert_mean(counts, mean)
        assert_mean(counts == 0, math.exp(-mean))
    compilations.clear()
    other = amsjax.simulate(KEY, immigration(), [0], times=[0.1, 0.5, 0.6, 0.7], n_samples=50)
    np.testing.assert_array_equal(other[:, 1], states[:50, 2])
    dead = amsjax.simulate(KEY, immigration(0.0, 9.0), [3], times=times, n_samples=50)
    assert (dead[:, 0] == 3).all() and (dead[:, -1] == 0).all()
    assert not compilations


def test_horizon_and_observables_are_in_model_time():
    observables = {"time": Observable.duration(), "area": Observable.integral(lambda x: x[0])}
    estimate = amsjax.ams(KEY, CLIMB, n_runs=1500, observables=observables)
    assert_unbiased(estimate, chance_by(2.0, 4, 16), resolving=0.08)
    rates = generator(16)
    stays = np.linalg.solve(rates, scipy.linalg.expm(2 * rates) - np.eye(16))[4]
    for name, exact in ("time", stays.sum()), ("area", stays @ np.arange(16)):
        mean = estimate.observables[name].overall
        assert_meets(mean.value, mean.std_error, exact, resolving=0.01)


@pytest.mark.extended
def test_transition_time_is_in_model_time():
    problem = dataclasses.replace(CLIMB, horizon=None, in_a=lambda x: x[0] <= 4)
    result = amsjax.transition_time(KEY, problem, n_runs=1024)
    assert_meets(result.mean_time, result.mean_time_std_error, mean_time(4, 16), resolving=0.08)


@pytest.mark.extended
def test_return_times_are_in_model_time():
    problem = dataclasses.replace(CLIMB, start=lambda key: jax.random.poisson(key, 4.0, (1,)))
    result = amsjax.return_times(KEY, problem, levels=[5, 12], lead_in=0.3, n_runs=1000)
    for i, top in enumerate((6, 13)):
        law = scipy.stats.poisson.pmf(np.arange(top), 4)
        exact = 1 - law @ scipy.linalg.expm(2 * generator(top)).sum(axis=1)
        assert_meets(result.curve.probability[i], result.curve.std_error[i], exact, resolving=0.1)
    assert result.modified_block[0] == pytest.approx(result.return_time[0], rel=0.03)


@pytest.mark.extended
def test_reactive_paths_have_times():
    paths = amsjax.reactive_paths(KEY, CLIMB, n_runs=2)
    assert len(paths)
    for states, times in zip(paths.states, paths.times, strict=True):
        assert states[-1, 0] == 16 and (abs(np.diff(states[:, 0])) == 1).all()
        assert times[0] == 0 and times[-1] < 2 and (np.diff(times) > 0).all()
    ax = amsjax.plot.reactive_paths(paths)
    assert ax.get_xlabel() == "time" and ax.lines[0].get_xdata().max() < 2


@pytest.mark.slow
def test_fixed_levels_run_it():
    estimate = amsjax.fixed_effort(KEY, CLIMB, levels=[6, 8, 10, 12, 13, 14], n_runs=400)
    assert_unbiased(estimate, chance_by(2.0, 4, 16), resolving=0.2)


def test_a_state_with_no_way_out_ends_the_path():
    ruin = JumpProcess(lambda x: x[0] * jnp.array([1.0, 1.5]), [[1], [-1]])
    problem = Transition(ruin, [1], in_b=lambda x: x[0] >= 6)
    estimate = amsjax.monte_carlo(KEY, problem, n_samples=200_000)
    assert_unbiased(estimate, 0.5 / (1.5**6 - 1), resolving=0.05)


@pytest.mark.slow
def test_a_dead_end_makes_a_mean_time_an_error():
    ruin = JumpProcess(lambda x: x[0] * jnp.array([1.0, 1.5]), [[1], [-1]])
    problem = Transition(ruin, [2], lambda x: x[0], lambda x: x[0] <= 1, z_max=9)
    with pytest.raises(amsjax.AmsError, match=r"no reaction can fire at the state \[0\]"):
        amsjax.transition_time(KEY, problem)


@pytest.mark.parametrize(
    ("rate", "start", "message"),
    [
        (-1.0, 0, r"rate of reaction 1 \(the jump \[2\]\) is negative.*state \[6\]"),
        (math.nan, 0, r"rate of reaction 1 .*NaN.*state \[6\]"),
        (math.inf, 0, r"rate of reaction 1 .*infinite.*state \[6\]"),
        (1.0, 2**31 - 9, r"reaction 1 .* led to the state \[2147483647\].*overflows"),
    ],
)
def test_faults_name_the_reaction_and_the_state(rate, start, message):
    def rates(rate, x):
        return jnp.array([0.0, jnp.where(x[0] > 5, rate, 1.0), 0.0])

    process = JumpProcess(Partial(rates, rate), [[1], [2], [-1]])
    with pytest.raises(amsjax.AmsError, match=message):
        amsjax.simulate(KEY, process, [start], times=[100.0])


@pytest.mark.parametrize("place", range(5))
def test_a_tiny_share_wins_exactly_as_often_as_it_should(place):
    """The winner is a step function of each uniform, so its chance is a product of lengths."""
    rates = np.insert(np.float32([0.3, 0.1, 0.4, 0.2]), place, 1e-10)
    edges = np.concatenate([[0], np.geomspace(1e-13, 1, 30_000)])
    middles, widths = np.float32((edges[1:] + edges[:-1]) / 2), np.diff(edges)
    wins = jax.vmap(lambda u: jumping._knock_out(jnp.array(rates), list(u))[0] == place)
    corners = np.float32(list(np.ndindex(2, 2, 2))) + np.float32(1e-20)
    corner = corners[np.argmax(wins(corners))]
    lengths = [widths @ wins(np.where(np.eye(3)[i], middles[:, None], corner)) for i in range(3)]
    assert math.prod(lengths) == pytest.approx(1e-10, rel=0.005)


def test_reactions_and_waits_are_independent_and_right():
    rates = jnp.array([0.5, 0.0, 3.0, 0.01, 1.0, 0.0, 0.49])
    draws = jax.jit(jax.vmap(lambda key: jumping.draw(key, rates)))
    codes, waits = jax.device_get(draws(jax.random.split(KEY, 10**6)))
    for r, rate in enumerate(rates.tolist()):
        assert_mean(codes == r, rate / 5)
        assert_mean((codes == r) * waits, rate / 25)
    for wait in 1e-4, 0.002, 0.1, 1.5:
        assert_mean(waits > wait, math.exp(-5 * wait))
    shortest = jumping._exponential(jnp.uint32(1), jnp.uint32(2**20), jnp.float32)
    assert shortest == pytest.approx(2.0**-44, rel=1e-5)


def test_the_clock_counts_a_wait_of_a_billionth_of_the_time():
    problem = Transition(JumpProcess(lambda x: jnp.array([1e3]), [[1]]), [0], in_b=lambda x: False)
    state = path_rules({}, timed=True).begin(problem, KEY, 0)
    state = state._replace(clock=LongSum(jnp.float32(1e6), jnp.float32(0)))
    keys = jax.random.split(KEY, 100_000)
    end, _ = jax.lax.scan(lambda s, key: (RULES.step(problem, key, s, True), None), state, keys)
    assert_meets(jax.device_get(end.clock).total() - 1e6, 0.1**0.5, 100, resolving=0.02)


@pytest.mark.extended
def test_rates_change_at_stops():
    process = JumpProcess(lambda x, t: [jnp.where(t >= 1, 5.0, 0.0)], [[1]], stops=[1.0])
    states = amsjax.simulate(KEY, process, [0.0], times=[1, 3], n_samples=10_000)
    assert not states[:, 0].any()
    assert_mean(states[:, 1, 0], 10)


def test_rates_get_floats_unless_they_need_integers():
    x = jnp.array([2000])
    cubic = JumpProcess(lambda x: x * x * x, [[1]])
    assert cubic._rates_at(x, {})[0] == pytest.approx(8e9)
    assert JumpProcess(lambda x: jnp.arange(3000.0)[x], [[1]])._rates_at(x, {})[0] == 2000


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: JumpProcess(abs, [1, -1]), "shape"),
        (lambda: JumpProcess(abs, [[0.5]]), "whole numbers"),
        (lambda: JumpProcess(abs, [[1], [1, 2]]), "one length"),
        (lambda: JumpProcess(lambda x, t: x, [[1]]), "stops"),
        (lambda: dataclasses.replace(CLIMB, start=[0.5]), "whole numbers"),
        (lambda: dataclasses.replace(CLIMB, start=[2**40]), "overflows"),
        (lambda: dataclasses.replace(CLIMB, in_a=lambda x, dt: dt > 1), "in_a asks for dt"),
        (lambda: amsjax.simulate(KEY, immigration(), [1, 2], times=[1]), "1 counts"),
        (lambda: amsjax.simulate(KEY, JumpProcess(abs, [[1], [2]]), [1], times=[1]), "2 rates"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
