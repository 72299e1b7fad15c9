"""A transition time must not depend on a transient from the start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import amsjax
from amsjax._estimates import storage
from amsjax._rates import stationarity
from amsjax._rates.exits import Lap
from tests.support.problems import KEY
from tests.support.statistics import assert_meets

SMALL = {"n_replicas": 20, "n_runs": 512, "n_exits": 2**14, "threads": 1}
UP, TOP = 0.3, 7


def pushed_walk(chance, absorbing=False):
    """A walk held at 0 from below. With this chance, it starts with a push that carries it to B."""

    def start(chance, key):
        return jnp.int32(0), jnp.where(jax.random.bernoulli(key, chance), TOP + 1, 0)

    def step(ceiling, key, state):
        x, push = state
        up = jax.random.bernoulli(key, UP) | (push > 0) | (x >= ceiling)
        return jnp.maximum(x + jnp.where(up, 1, -1), 0), jnp.maximum(push - 1, 0)

    return amsjax.Transition(
        amsjax.MarkovChain(jax.tree_util.Partial(step, TOP if absorbing else np.inf)),
        jax.tree_util.Partial(start, chance),
        lambda state: state[0],
        lambda state: state[0] == 0,
        z_max=TOP - 0.5,
    )


def time_from_zero():
    times = [1 / UP]  # from each height to the next
    while len(times) < TOP:
        times.append((1 + (1 - UP) * times[-1]) / UP)
    return sum(times)


@pytest.mark.parametrize("chance", [1.0, 0.5])
@pytest.mark.extended
def test_a_start_that_overshoots_into_b_is_replaced(chance):
    result = amsjax.transition_time(KEY, pushed_walk(chance), **SMALL)
    assert_meets(result.mean_time, result.mean_time_std_error, time_from_zero(), resolving=0.2)
    assert not result.warnings


@pytest.mark.extended
def test_an_overshoot_from_which_no_trajectory_returns_is_reported():
    result = amsjax.transition_time(KEY, pushed_walk(1.0, absorbing=True), **SMALL)
    assert result.mean_time == pytest.approx(TOP)
    assert "mean time from that start" in result.warnings[-1]


@pytest.mark.extended
def test_a_checkpoint_of_runs_from_the_overshoot_is_reported(tmp_path, monkeypatch):
    path, problem = tmp_path / "job", pushed_walk(1.0)
    with monkeypatch.context() as patch:
        patch.setattr(stationarity, "forgets_the_start", lambda *_: True)
        amsjax.transition_time(KEY, problem, **SMALL | {"n_runs": 64}, checkpoint=path)
    header, arrays = storage.read(f"{path}.exits")
    storage.write(f"{path}.exits", header, {n: a for n, a in arrays.items() if "laps" not in n})
    extended = amsjax.transition_time(KEY, problem, **SMALL, checkpoint=path)
    assert "Begin a new checkpoint" in extended.warnings[-1]


@pytest.mark.extended
def test_a_slow_variable_needs_a_longer_burn_in():
    def step(key, state):
        x, heat = state
        return 0.5 * x + (1 + heat) * jax.random.normal(key), 0.998 * heat

    problem = amsjax.Transition(
        amsjax.MarkovChain(step), (0.0, 1.0), lambda s: s[0], lambda s: s[0] < 0, z_max=9.0
    )
    hasty, patient = (
        " ".join(amsjax.transition_time(KEY, problem, burn_in=n, **SMALL).warnings)
        for n in (10, 1000)
    )
    assert "not stationary" in hasty and "Raise burn_in" in hasty
    assert "stationary" not in patient


@pytest.mark.extended
def test_time_counts_every_substep():
    dynamics = amsjax.Diffusion(lambda x: 1.0, 1e-3, dt=1.0, substeps=3)
    problem = amsjax.Transition(dynamics, 0.0, lambda x: x, lambda x: x < 1, z_max=10.5)
    assert amsjax.transition_time(KEY, problem, **SMALL).mean_time == pytest.approx(12)


def laps_of(steps, height=0.0):
    shape = steps.shape
    return Lap(steps, np.broadcast_to(height, shape), np.zeros(shape, bool), np.ones(shape, int))


@pytest.mark.parametrize("n_cycles", [1, 2, 64])
def test_stationary_cycles_of_a_skewed_law_are_not_doubted(n_cycles):
    rng = np.random.default_rng(0)
    for _ in range(50):
        steps = 1 + rng.pareto(1.0, (128, n_cycles)).astype(int)
        assert not stationarity.drift(laps_of(steps, rng.random(steps.shape) < 0.01), 0)


def test_a_brief_transient_and_a_frozen_parameter_are_told_apart():
    rng = np.random.default_rng(0)
    steps, height = rng.geometric(0.1, (128, 512)), rng.normal(size=(128, 512))
    (brief,) = stationarity.drift(laps_of(steps, height + 2 * (np.arange(512) == 0)), 100)
    assert "not stationary" in brief and "in highest coordinate," in brief
    (frozen,) = stationarity.drift(laps_of(steps, height + rng.normal(size=(128, 1))), 100)
    assert "do not forget" in frozen
