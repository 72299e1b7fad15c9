"""Horizons, dependence on time and on the path, return times and transition times."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import amsjax
from amsjax import models
from tests.support.problems import KEY, double_well
from tests.support.statistics import assert_meets, assert_unbiased


@pytest.mark.parametrize(
    ("level", "exact"), [(10, 1.23943e-2), pytest.param(20, 6.1737e-8, marks=pytest.mark.slow)]
)
@pytest.mark.extended
def test_gaussian_bridge(level, exact):
    estimate = amsjax.ams(KEY, models.gaussian_bridge(50, level), n_replicas=500, k=50, n_runs=1000)
    assert_unbiased(estimate, exact, resolving=0.3)


def test_dynamics_and_a_coordinate_that_depend_on_time():
    """dX = −t dt + dW at time 1. After 20 Euler steps the mean is −Σ t dt = −0.475."""
    problem = amsjax.Transition(
        dynamics=amsjax.Diffusion(lambda x, t: -t, 1.0, dt=0.05),
        start=0.0,
        coordinate=lambda x, t: jnp.where(t > 0.99, x, x * t - 0.5),
        in_b=lambda x, t: (t > 0.99) & (x > 3),
        z_max=3,
        horizon=1.0,
    )
    estimate = amsjax.ams(KEY, problem, n_runs=5000)
    assert_unbiased(estimate, stats.norm.sf(3.475), resolving=0.1)


@pytest.mark.extended
def test_a_coordinate_that_depends_on_the_path():
    """The area under ten steps of a Gaussian walk is Gaussian."""
    problem = amsjax.Transition(
        dynamics=amsjax.MarkovChain(lambda key, x: x + jax.random.normal(key)),
        start=0.0,
        memory=amsjax.Observable.integral(lambda x: x),
        coordinate=lambda x, t, memory: memory + (10 - t) * x,
        in_b=lambda x, t, memory: (t == 10) & (memory > 60),
        z_max=59,
        horizon=10,
    )
    deviation = math.sqrt(sum(i**2 for i in range(10)))
    estimate = amsjax.ams(KEY, problem, n_runs=5000)
    assert_unbiased(estimate, stats.norm.sf(60 / deviation), resolving=0.1)


AUTOREGRESSION = amsjax.Transition(
    dynamics=amsjax.Diffusion(lambda x: -x, 1.0, dt=0.01),
    start=lambda key: jax.random.normal(key) * 0.1 / math.sqrt(1 - 0.99**2),
    coordinate=lambda x: x,
    z_max=5.0,
    horizon=5.0,
)


@pytest.mark.extended
def test_return_times():
    exact = np.array([7.6714e-2, 7.5561e-4, 8.5981e-7, 1.2429e-10])
    times = amsjax.return_times(
        KEY, AUTOREGRESSION, levels=[2, 3, 4, 5], n_runs=800, n_blocks=50_000
    )
    for i, resolving in enumerate([0.04, 0.08, 0.12, 0.16]):
        expected = -5 / math.log1p(-exact[i])
        assert_meets(
            times.return_time[i], times.return_time_std_error[i], expected, resolving=resolving
        )
    error = math.sqrt((1 - exact[0]) / exact[0] / 50_000)
    assert times.block[0] == pytest.approx(5 / exact[0], rel=4 * error)
    assert times.modified_block[0] == pytest.approx(-5 / math.log1p(-exact[0]), rel=4.2 * error)
    assert times.block[3] == math.inf
    low, high = times.return_time_interval()
    assert ((low < times.return_time) & (times.return_time < high)).all()


@pytest.mark.extended
def test_return_times_with_defaults_cover_the_whole_range(tmp_path):
    times = amsjax.return_times(KEY, dataclasses.replace(AUTOREGRESSION, z_max=3), n_runs=20)
    assert abs(times.levels[0]) < 0.2 and times.levels[-1] == 3
    assert (np.diff(times.return_time) >= 0).all()
    assert 750 * times.runs.blocks.sum() == pytest.approx(times.runs.steps.sum(), rel=0.02)
    times.save(tmp_path / "times.npz")
    assert "modified block" in str(times) == str(amsjax.load(tmp_path / "times.npz"))


@pytest.mark.parametrize(("beta", "exact"), [(5.0, 180.46), (15.0, 3.6825e6)])
def test_transition_time(beta, exact, tmp_path):
    problem = dataclasses.replace(double_well(beta), start=jnp.array([-1.0]))
    result = amsjax.transition_time(KEY, problem, n_runs=2048, n_exits=2**18)
    assert_meets(result.mean_time, result.mean_time_std_error, exact, resolving=0.08)
    assert result.rate == pytest.approx(1 / result.mean_time)
    result.save(tmp_path / "time.npz")
    assert str(amsjax.load(tmp_path / "time.npz")) == str(result)


@pytest.mark.extended
def test_a_transition_that_is_not_rare_from_a_start_inside_a(tmp_path):
    """A fair walk, held at 0 from below, takes n (n + 1) steps to reach n."""

    def step(key, x):
        return jnp.maximum(x + jnp.where(jax.random.bernoulli(key), 1, -1), 0)

    problem = amsjax.Transition(amsjax.MarkovChain(step), 0, abs, lambda x: x <= 1, z_max=4.5)
    amsjax.transition_time(KEY, problem, n_runs=200, checkpoint=tmp_path / "job")
    result = amsjax.transition_time(KEY, problem, checkpoint=tmp_path / "job")
    assert (tmp_path / "job.exits").exists()
    assert_meets(result.mean_time, result.mean_time_std_error, 30, resolving=0.03)


@pytest.mark.slow
def test_the_error_of_a_transition_time_covers_the_exits_too():
    """With 2 exits a trajectory and many runs, nearly all of the error comes from the exits."""
    problem = double_well(2.0)
    sizes = {"n_replicas": 50, "k": 10, "n_runs": 256, "n_exits": 256, "burn_in": 20}
    results = [amsjax.transition_time(key, problem, **sizes) for key in jax.random.split(KEY, 40)]
    spread = np.std([result.mean_time for result in results], ddof=1)
    claimed = np.sqrt(np.mean([result.mean_time_std_error**2 for result in results]))
    assert spread / claimed == pytest.approx(1, abs=4 / math.sqrt(2 * 39))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: amsjax.return_times(KEY, models.drift()), "must have a horizon"),
        (lambda: amsjax.return_times(KEY, AUTOREGRESSION, levels=[6]), "at most z_max"),
        (lambda: amsjax.transition_time(KEY, double_well(5.0), rtol=1e-4), "Raise n_exits"),
        (lambda: amsjax.transition_time(KEY, AUTOREGRESSION), "no horizon"),
        (lambda: dataclasses.replace(AUTOREGRESSION, horizon=0.001), "horizon is a time"),
        (lambda: dataclasses.replace(AUTOREGRESSION, horizon=None), "in_a or a horizon"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("method", [amsjax.transition_time, amsjax.reactive_paths])
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_paths": 50}, "For AMS, set n_replicas"),
        ({"guide": "learn", "n_replicas": 50}, "set n_paths"),
        ({"refresh": lambda key, x: x, "k": 2}, "set n_paths"),
    ],
)
def test_a_setting_of_another_method_is_refused(method, settings, message):
    with pytest.raises(TypeError, match=message):
        method(KEY, amsjax.models.drift(), **settings)
