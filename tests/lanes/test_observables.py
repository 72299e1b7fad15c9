import jax
import jax.numpy as jnp
import numpy as np
import pytest

import amsjax
from amsjax import Observable, models
from tests.support import quadrature
from tests.support.problems import KEY, double_well
from tests.support.statistics import assert_meets, assert_same_runs

LEVELS = [0.9, 1.2, 1.5, 1.8]
OBSERVABLES = {
    "time": Observable.duration(),
    "powers": Observable.integral(lambda x: jnp.array([x[0], x[0] ** 2])),
    "passed": Observable.at_first(lambda x: x[0] > 1.5, lambda x: 1),
}


def meets(mean, exact, resolving):
    assert_meets(mean.value, mean.std_error, exact, resolving=resolving)


@pytest.mark.parametrize(
    "settings",
    [
        {"n_replicas": 30},
        {"n_replicas": 30, "k": 8},
        {"n_replicas": 300, "k": 150},
        pytest.param({"n_replicas": 30, "k": 3, "replay": False}, marks=pytest.mark.slow),
    ],
    ids=["solo", "solo with k", "crew", "stepwise"],
)
@pytest.mark.extended
def test_every_mean_and_the_curve_on_the_drift_model(settings):
    n_runs = 150_000 // settings["n_replicas"]
    estimate = amsjax.ams(
        KEY, models.drift(5), n_runs=n_runs, observables=OBSERVABLES, levels=LEVELS, **settings
    )
    chain, means = quadrature.drift(5), estimate.observables
    p, time_given_b = chain.probability(1.0), 0.1 * chain.steps_given_success(1.0)
    np.testing.assert_allclose(estimate.runs.total_weight, 1, atol=1e-5)
    meets(means["time"].overall, 0.1 * chain.mean_steps(1.0), 0.01)
    meets(means["time"].given_b, time_given_b, 0.03)
    meets(means["time"].with_b, p * time_given_b, 0.06)
    meets(means["passed"].overall, quadrature.drift(5, high=1.5).probability(1.0), 0.04)
    powers = means["powers"].overall
    for i in (0, 1):
        exact = 0.1 * chain.accumulate(lambda x, i=i: x ** (i + 1))(1.0).item()
        assert_meets(powers.value[i], powers.std_error[i], exact, resolving=0.02)

    curve = estimate.curve
    assert curve.probability[0] == pytest.approx(1, abs=1e-5)
    for i in (1, 2, 3):
        exact = quadrature.drift(5, high=LEVELS[i]).probability(1.0)
        assert_meets(curve.probability[i], curve.std_error[i], exact, resolving=0.05)


@pytest.mark.extended
def test_the_reactive_steps_of_the_double_well():
    steps = Observable(0, lambda count, x: count + 1)
    estimate = amsjax.ams(KEY, double_well(15.0), n_runs=1000, observables={"steps": steps})
    meets(estimate.observables["steps"].given_b, 176.86, resolving=0.02)
    assert "given B" in str(estimate)


@pytest.mark.extended
def test_watching_changes_no_run_and_survives_jit_and_a_file(tmp_path):
    def call(key):
        return amsjax.ams(
            key, models.drift(5), n_replicas=30, n_runs=50, observables=OBSERVABLES, levels=LEVELS
        )

    watched = call(KEY)
    plain = amsjax.ams(KEY, models.drift(5), n_replicas=30, n_runs=50)
    np.testing.assert_array_equal(watched.runs.log_probability, plain.runs.log_probability)
    traced = jax.jit(lambda key: call(key).observables["powers"].given_b.value)(KEY)
    np.testing.assert_allclose(traced, watched.observables["powers"].given_b.value, rtol=1e-4)
    watched.save(tmp_path / "watched.npz")
    loaded = amsjax.load(tmp_path / "watched.npz")
    assert_same_runs(loaded, watched)
    np.testing.assert_array_equal(loaded.curve.levels, LEVELS)


@pytest.mark.slow
def test_the_curve_and_the_means_are_right_far_below_float32():
    def step(key, x):
        return jnp.where(jax.random.bernoulli(key, 0.5), x + 1, 0)

    problem = amsjax.Transition(amsjax.MarkovChain(step), 1, abs, lambda x: x == 0, z_max=300)
    watch = {"levels": [200, 300], "observables": {"time": Observable.duration()}}
    estimate = amsjax.ams(KEY, problem, n_replicas=1024, k=256, n_runs=8, **watch)
    np.testing.assert_allclose(estimate.runs.log_curve[:, 1], estimate.runs.log_probability, 1e-6)
    assert estimate.observables["time"].given_b.value == pytest.approx(300)
    assert estimate.observables["time"].with_b.value == pytest.approx(
        300 * estimate.probability, rel=1e-6, abs=0
    )


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"observables": [Observable.duration()]}, TypeError, "observables must map names"),
        ({"observables": {"n": Observable(0, lambda n, x: n + x[0])}}, TypeError, "update of n"),
        ({"observables": {"n": Observable((0, 0), lambda n, x: n)}}, TypeError, "n must give a"),
        ({"levels": [2, 1]}, ValueError, "levels must be finite, strictly increasing"),
        ({"levels": 1.5}, TypeError, "levels must be a sequence"),
    ],
)
def test_bad_requests(settings, error, message):
    with pytest.raises(error, match=message):
        amsjax.ams(KEY, models.drift(), **settings)


@pytest.mark.extended
def test_an_observable_that_is_nan_is_flagged():
    watch = {"log": Observable.maximum(lambda x: jnp.log(x[0] - 0.5))}
    problem = models.drift(2)
    estimate = amsjax.ams(KEY, problem, n_runs=50, observables=watch)
    assert any("'log' is not finite" in warning for warning in estimate.warnings)


@pytest.mark.slow
def test_the_channels_of_table_6():
    """The paper's figures have two digits, and 95% intervals of the widths used here."""
    channel = Observable.at_first(
        lambda x: x[0] > 0, lambda x: jnp.array([x[1] <= 0.5, x[1] > 0.5])
    )
    estimate = amsjax.ams(KEY, models.bichannel(8.67), n_runs=100_000, observables={"c": channel})
    mean = estimate.observables["c"].with_b
    paper_error = np.array([5.1e-11, 4.4e-11]) / 3.92
    slack = 4 * np.hypot(mean.std_error, paper_error) + [0.05e-10, 0.05e-9]
    assert (np.abs(mean.value - [5.2e-10, 1.2e-9]) < slack).all()
    assert (slack < [3e-10, 4e-10]).all()
