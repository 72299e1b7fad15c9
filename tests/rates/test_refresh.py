"""Mean times from starts whose velocities are drawn afresh, and aimed."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import amsjax
from tests.support.problems import KEY
from tests.support.statistics import assert_meets, assert_same_runs


def fly(key, state):
    """Each x is a standard normal, settled one step before by a position and a velocity."""
    _, position, velocity = state
    return 0.6 * position + 0.8 * velocity, *jax.random.normal(key, (2,))


def redraw(key, state, spread=1.0):
    return *state[:2], spread * jax.random.normal(key)


# Two routes, which no single shift serves.
FAR_OUT = amsjax.Transition(
    amsjax.MarkovChain(fly, dt=0.5),
    (0.0, 0.0, 0.0),
    in_a=lambda state: abs(state[0]) < 3.5,
    in_b=lambda state: abs(state[0]) > 4.5,
)
EXACT = 0.5 / (2 * stats.norm.sf(4.5))


@pytest.mark.extended
def test_the_mean_time_and_its_paths(tmp_path):
    job = {"refresh": redraw, "n_paths": 500, "checkpoint": tmp_path / "job.npz"}
    found = amsjax.transition_time(KEY, FAR_OUT, **job)
    assert_meets(found.mean_time, found.mean_time_std_error, EXACT, resolving=0.4)
    assert found.cost.lane_steps > found.runs.steps.sum() + 7 * 65_536 + 14 * 8192
    assert amsjax.load(job["checkpoint"]).mean_time == found.mean_time

    paths = amsjax.reactive_paths(KEY, FAR_OUT, refresh=redraw, n_paths=500, n_runs=8)
    assert_same_runs(paths.estimate, found, 8)
    first, last = np.array([path[0][[0, -1]] for path in paths.states]).T
    assert (abs(first) < 3.5).all() and (abs(last) > 4.5).all()
    assert 0.2 < np.mean(last > 0) < 0.8

    with pytest.raises(amsjax.AmsError, match="another problem"):
        negated = job | {"refresh": lambda key, state: redraw(key, state, -1.0)}
        amsjax.transition_time(KEY, FAR_OUT, **negated)


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({}, {"refresh": lambda key, state: redraw(key, state, 1.1)}, "stationary law"),
        ({"in_a": lambda state: abs(state[2]) < 1}, {"refresh": redraw}, "positions alone"),
        ({}, {"refresh": redraw, "features": lambda state: state[1]}, "Include velocities"),
        ({}, {"refresh": lambda key, s: (*s[:2], jax.random.uniform(key))}, "normal alone"),
        ({}, {"refresh": redraw, "guide": "learn"}, "either guide or refresh"),
    ],
)
@pytest.mark.extended
def test_what_would_bias_the_rate_is_refused(changes, settings, message):
    problem = dataclasses.replace(FAR_OUT, **changes)
    if changes:
        problem = dataclasses.replace(problem, in_b=lambda s: (s[0] > 4.5) & (abs(s[2]) > 1))
    with pytest.raises((ValueError, TypeError), match=message):
        amsjax.transition_time(KEY, problem, **settings)


@pytest.mark.extended
def test_a_well_that_keeps_its_energy_is_warned_of():
    """Kramers' rate is then far below the flux over the barrier."""
    dynamics = amsjax.UnderdampedLangevin(
        lambda x: (x**2 - 1) ** 2, beta=10.0, dt=0.05, friction=0.02, substeps=4
    )
    problem = amsjax.Transition(
        dynamics,
        (jnp.array(-1.0), jnp.array(0.0)),
        None,
        lambda s: s[0] < -0.8,
        lambda s: s[0] > 0.8,
    )
    found = amsjax.transition_time(
        KEY,
        problem,
        refresh=lambda key, state: (state[0], jax.random.normal(key) / 10**0.5),
        burn_in=400,
        n_paths=100,
    )
    assert any("only just left B" in warning for warning in found.warnings)
