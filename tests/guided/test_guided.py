"""Guided sampling with guides written by hand: good, poor and broken."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import amsjax
from amsjax import models
from tests.support import problems, quadrature
from tests.support.problems import KEY
from tests.support.statistics import assert_meets, assert_same_runs, assert_unbiased

DRIFT = 3.59659e-4


def slope(steepness):
    """The drift model's log committor has the slope β. All of these share one compiled loop."""
    return Partial(lambda steepness, x: steepness * (x[0] - 2), steepness)


def test_a_good_guide_needs_few_steps():
    estimate = amsjax.guided(KEY, models.drift(24), guide=slope(24.0))
    assert_unbiased(estimate, 1.20315e-10, resolving=0.05)
    assert not estimate.warnings
    assert estimate.runs.steps.mean() * estimate.diagnostics.relative_variance < 500


@pytest.mark.parametrize("steepness", [0.0, 2.0, 5.0, 12.0])
def test_a_poor_guide_is_still_unbiased(steepness):
    estimate = amsjax.guided(KEY, models.drift(8), guide=slope(steepness), n_runs=40_000)
    assert_unbiased(estimate, DRIFT, resolving=0.1)


@pytest.mark.parametrize("steepness", [-80.0, -8.0, -2.0, 0.0, 25.0, 40.0, 800.0, np.inf])
@pytest.mark.extended
def test_any_guide_is_right_or_warned_of(steepness):
    estimate = amsjax.guided(KEY, models.drift(8), guide=slope(steepness))
    assert estimate.warnings or abs(estimate.probability - DRIFT) < 4 * estimate.std_error
    assert estimate.runs.resampled.max() < 300 * 200


def test_a_nan_is_an_error_that_names_the_state():
    with pytest.raises(amsjax.AmsError, match=r"guide is NaN at the state \[1\.[5-8]"):
        amsjax.guided(KEY, models.drift(), guide=lambda x: 8 * x[0] + jnp.sqrt(1.5 - x[0]))


def test_runs_depend_on_the_key_alone_and_resume(tmp_path):
    settings = {"guide": slope(8.0), "checkpoint": tmp_path / "job.npz"}
    few = amsjax.guided(KEY, models.drift(), n_runs=50, threads=1, **settings)
    resumed = amsjax.guided(KEY, models.drift(), n_runs=300, **settings)
    assert_same_runs(resumed, few, count=50)
    assert_same_runs(resumed, amsjax.guided(KEY, models.drift(), guide=slope(8.0), n_runs=300))
    with pytest.raises(amsjax.AmsError, match="another problem"):
        amsjax.guided(KEY, models.drift(), **settings | {"guide": slope(7.0)})


def test_a_step_with_no_gaussian_noise_gets_the_windows_alone():
    ruin = dataclasses.replace(problems.ruin(goal=30), coordinate=None, z_max=None)
    estimate = amsjax.guided(KEY, ruin, guide=lambda x: (x - 30) * np.log(0.65 / 0.35))
    assert_unbiased(estimate, problems.ruin_probability(goal=30), resolving=0.15)


def test_observables_in_b_and_over_all_paths():
    def guide(x):  # from the saddle's height, and with no regard for A
        return -5 * jnp.where(x[0] < 0, 1 - (x[0] ** 2 - 1) ** 2, 0)

    watched = {"time": amsjax.Observable.duration(), "one": amsjax.Observable(1.0, lambda t, x: t)}
    estimate = amsjax.guided(KEY, problems.double_well(5), guide=guide, observables=watched)
    assert_unbiased(estimate, 1.58460e-3, resolving=0.1)
    time, one = estimate.observables["time"].given_b, estimate.observables["one"].overall
    assert_meets(time.value, time.std_error, 1.3419, resolving=0.1)
    assert_meets(one.value, one.std_error, 1, resolving=0.01)


@pytest.mark.extended
def test_a_markov_chain_of_normals_is_steered_with_a_horizon_and_a_random_start():
    problem = amsjax.Transition(
        amsjax.MarkovChain(lambda key, x: 0.6 * x + 0.8 * jax.random.normal(key)),
        start=jax.random.normal,
        in_b=lambda x: x > 4,
        horizon=2,
    )
    chain = quadrature.Interval(lambda x: 0.6 * x, 0.8, -7.0, 4.0)
    grid = np.linspace(-6, 4, 401)
    within = np.array([chain.probability_within(2, x) for x in grid])
    exact = 3.16712e-5 + np.trapezoid(within * np.exp(-(grid**2) / 2), grid) / np.sqrt(2 * np.pi)
    estimate = amsjax.guided(KEY, problem, guide=lambda x, t: (1 + t / 2) * (x - 4), n_runs=20_000)
    assert_unbiased(estimate, exact, resolving=0.15)


@pytest.mark.extended
def test_inertia_substeps_and_memory_agree_with_direct_simulation():
    problem = amsjax.Transition(
        amsjax.UnderdampedLangevin(lambda x: x**2 / 2, beta=4.0, dt=0.1, substeps=2),
        start=(0.0, 0.0),
        in_b=lambda state, memory: memory > 2.0,
        memory=amsjax.Observable.integral(lambda state: state[0]),
        horizon=4.0,
    )

    def guide(state, memory):
        return 1.5 * (memory + state[0] + state[1] - 3)

    steered = amsjax.guided(KEY, problem, guide=guide)
    direct = amsjax.monte_carlo(KEY, problem, n_samples=1_000_000)
    error = np.hypot(steered.std_error, direct.std_error)
    assert_meets(steered.probability, error, direct.probability, resolving=0.1)


@pytest.mark.extended
def test_under_jit():
    def probability(beta):
        estimate = amsjax.guided(KEY, models.drift(beta), guide=slope(beta), n_runs=256)
        return estimate.probability, estimate.std_error

    assert_meets(*jax.jit(probability)(8.0), DRIFT, resolving=0.05)
    with pytest.raises(TypeError, match="learn_guide"):
        jax.jit(lambda beta: amsjax.guided(KEY, models.drift(beta)).probability)(8.0)


@pytest.mark.extended
def test_outside_code():
    def step(seeds, x):
        return x + np.array([1 if np.random.default_rng(s).random() < 0.35 else -1 for s in seeds])

    chain = amsjax.MarkovChain(amsjax.external_step(step))
    problem = dataclasses.replace(problems.ruin(goal=10), dynamics=chain)
    estimate = amsjax.guided(KEY, problem, guide=lambda x: 0.6 * (x - 10), n_runs=64)
    assert_unbiased(estimate, problems.ruin_probability(goal=10), resolving=0.4)


@pytest.mark.extended
def test_reactive_paths_carry_their_weights():
    paths = amsjax.reactive_paths(
        KEY, problems.double_well(5), guide=lambda x: 2 * x[0] - 2, n_runs=200
    )
    assert np.exp(paths.log_weights).sum() == pytest.approx(paths.estimate.probability, rel=1e-5)
    assert all(p[0] == np.float32(-0.9) and p[-1] > 1 >= abs(p[:-1]).max() for p in paths.states)
    mean = paths.weights @ paths.steps
    by_run = np.bincount(paths.run, paths.weights * (paths.steps - mean))
    assert_meets(mean, np.linalg.norm(by_run), 134.19, resolving=0.2)


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"guide": 3}, TypeError, "guide.* must be a function"),
        ({"guide": lambda x: x}, ValueError, "guide must return a scalar"),
        ({"guide": np.linalg.norm}, TypeError, "guide .*NumPy"),
        ({"n_paths": 0}, ValueError, "n_paths"),
    ],
)
def test_bad_arguments(settings, error, message):
    with pytest.raises(error, match=message):
        amsjax.guided(KEY, models.drift(), **settings)
