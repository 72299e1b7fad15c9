"""What the two methods have in common: arguments, failures, and ways of running."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import amsjax
from amsjax import models
from tests.support.problems import KEY, double_well, ruin, ruin_probability
from tests.support.statistics import assert_same_runs, assert_unbiased

LEVELS = [2, 4, 6, 8, 10]
splitting = functools.partial(amsjax.fixed_splitting, factors=3.4)
effort = functools.partial(amsjax.fixed_effort, resampling="multinomial")
both = pytest.mark.parametrize("method", [splitting, effort], ids=["splitting", "effort"])


@both
@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ({"levels": []}, ValueError, "levels is empty"),
        ({"levels": [4, 2]}, ValueError, "4 is followed by 2"),
        ({"levels": [2, 2]}, ValueError, "strictly increasing"),
        ({"levels": 3}, ValueError, "flat list"),
        ({"levels": [2, np.nan]}, ValueError, "finite"),
        ({"levels": [2, 12]}, ValueError, "z_max = 11.5"),
        ({"levels": ["a"]}, TypeError, "real numbers"),
        ({"levels": [1, [2, 3]]}, TypeError, "real numbers"),
        ({"n_replicas": 0}, ValueError, "n_replicas"),
        ({"n_runs": 1.5}, TypeError, "n_runs"),
        ({"k": 1}, TypeError, "unexpected keyword argument 'k'"),
    ],
)
def test_bad_settings_are_refused_before_compiling(method, settings, error, words, compilations):
    with pytest.raises(error, match=words):
        method(KEY, ruin(), **{"levels": LEVELS} | settings)
    assert not compilations


@pytest.mark.parametrize(
    ("method", "settings", "words"),
    [
        (splitting, {"factors": [2, 2]}, "one for each of the 5 levels"),
        (splitting, {"factors": [2]}, "one for each of the 5 levels"),
        (splitting, {"factors": 0}, "positive"),
        (splitting, {"factors": [2, 2, -1, 2, 2]}, "not -1"),
        (splitting, {"factors": np.inf}, "finite"),
        (effort, {"resampling": "systematic"}, "keep_survivors"),
        (effort, {"n_replicas": 1}, "at least 2"),
    ],
)
def test_bad_settings_of_one_method(method, settings, words):
    with pytest.raises(ValueError, match=words):
        method(KEY, ruin(), levels=LEVELS, **settings)


@both
def test_traced_levels_are_refused(method):
    with pytest.raises(TypeError, match="levels must be static"):
        jax.jit(lambda levels: method(KEY, ruin(), levels=levels))(np.array(LEVELS))


@both
def test_starting_in_a_or_in_b(method):
    in_a, in_b = (
        method(KEY, ruin(start=np.array(start, np.float32)), levels=LEVELS, n_runs=50)
        for start in (0, 12)
    )
    assert in_a.probability == 0
    assert abs(in_b.probability - 1) <= 4 * in_b.std_error


@both
def test_the_stage_that_stopped_every_path_is_named(method):
    estimate = method(KEY, ruin(up=0.0), levels=LEVELS, n_runs=2)
    assert estimate.runs.extinct.all()
    assert any("from the start to level 2" in warning for warning in estimate.warnings)


@both
def test_a_long_path_is_an_error(method):
    with pytest.raises(amsjax.AmsError, match="max_steps = 5"):
        method(KEY, ruin(), levels=LEVELS, max_steps=5)


@both
def test_new_numbers_compile_nothing_and_a_file_keeps_the_views(method, compilations, tmp_path):
    method(KEY, ruin(), levels=LEVELS, n_runs=2)
    compilations.clear()
    estimate = method(KEY, ruin(0.4), levels=[1, 3, 5, 7, 9], n_runs=7)
    assert not compilations
    estimate.save(tmp_path / "saved.npz")
    loaded = amsjax.load(tmp_path / "saved.npz")
    assert_same_runs(loaded, estimate)
    np.testing.assert_array_equal(loaded.stage_probabilities, estimate.stage_probabilities)
    assert repr(loaded) == repr(estimate)


@both
@pytest.mark.extended
def test_runs_do_not_depend_on_lanes_threads_or_the_kind_of_kernel(method):
    """A sort keeps the step out of one kernel, and changes nothing else."""
    problem = ruin()
    sorting = dataclasses.replace(problem, coordinate=lambda x: jnp.sort(jnp.stack([x, -x]))[1])
    settings = {"levels": LEVELS, "n_replicas": 400}
    first = method(KEY, problem, n_runs=600, threads=1, **settings)
    assert_unbiased(first, ruin_probability(), resolving=0.05)
    assert_same_runs(first, method(KEY, problem, n_runs=200, threads=3, **settings), 200)
    assert_same_runs(first, method(KEY, sorting, n_runs=40, lanes=27, **settings), 40)


@both
def test_under_jit_and_vmap(method):
    def estimate(up, max_steps=1000):
        return method(KEY, ruin(up), levels=LEVELS, n_runs=20, max_steps=max_steps)

    mapped = jax.jit(jax.vmap(estimate))(np.float32([0.35, 0.4]))
    for row, up in enumerate([0.35, 0.4]):
        plain = estimate(up)
        np.testing.assert_array_equal(mapped.runs.arrivals[row], plain.runs.arrivals)
        np.testing.assert_allclose(mapped.probability[row], plain.probability, rtol=1e-5)
        np.testing.assert_allclose(mapped.stage_probabilities[row], plain.stage_probabilities, 1e-5)


def test_a_failure_under_jit_makes_the_single_run_nan():
    @jax.jit
    def views(key):
        estimate = effort(key, ruin(), levels=LEVELS, n_runs=1, max_steps=2)
        numbers = estimate.probability, estimate.std_error, *estimate.interval()
        return estimate.runs.status, jnp.array([*numbers, *estimate.stage_probabilities])

    status, numbers = views(KEY)
    assert status == amsjax.Status.PATH_TOO_LONG
    assert np.isnan(numbers).all()


@both
@pytest.mark.extended
def test_in_double_precision_from_a_random_start(method, x64):
    def start(key):  # in A half of the time
        return jnp.where(jax.random.bernoulli(key), 1.0, 0.0)[None]

    problem = dataclasses.replace(models.drift(8.0), start=start)
    estimate = method(KEY, problem, levels=[1.05, 1.2, 1.35, 1.5, 1.65, 1.8], n_runs=3000)
    assert_unbiased(estimate, 3.59659e-4 / 2, resolving=0.08)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "exact", "n_runs"),
    [
        (functools.partial(models.drift, 8.0), 3.59659e-4, 2000),
        (functools.partial(models.drift, 24.0), 1.20315e-10, 5000),
        (functools.partial(models.allen_cahn, 10.0), 2.75490e-2, 1000),
        (functools.partial(models.allen_cahn, 40.0), 1.59140e-5, 2000),
        (functools.partial(models.allen_cahn, 80.0), 1.02706e-9, 2000),
        (functools.partial(models.allen_cahn, 80.0, 0.1, "from_a"), 7.905e-9, 1000),
        (functools.partial(double_well, 5.0), 1.58460e-3, 2000),
        (functools.partial(double_well, 15.0), 1.28229e-7, 2000),
        (functools.partial(models.gaussian_bridge, 50, 10.0), 1.23943e-2, 2000),
    ],
)
def test_exact_values_with_proposed_levels(problem, exact, n_runs):
    problem = problem()
    levels, factors = amsjax.pilot(KEY, problem, n_replicas=10_000).propose()
    settings = {"levels": levels, "n_replicas": 1000, "n_runs": n_runs}
    for estimate in (
        splitting(KEY, problem, factors=factors, **settings),
        effort(KEY, problem, resampling="keep_survivors", **settings),
        effort(KEY, problem, **settings),
    ):
        print(f"{estimate.probability / exact:.4f} ± {estimate.std_error / exact:.4f}")
        assert_unbiased(estimate, exact, resolving=0.1)
