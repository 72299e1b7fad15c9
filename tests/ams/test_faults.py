"""The ways in which rare-event codes are known to go wrong."""

import dataclasses
import itertools
import math
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import amsjax
from amsjax import models
from tests.support import quadrature
from tests.support.problems import KEY, ruin, ruin_probability
from tests.support.statistics import assert_mean, assert_unbiased

SCHEMES = pytest.mark.parametrize(
    "sizes", [{"n_replicas": 20, "k": 1}, {"n_replicas": 200, "k": 128}], ids=["solo", "crew"]
)


def drift_with(**changes):
    return dataclasses.replace(models.drift(2), **changes)


@SCHEMES
def test_when_all_replicas_tie_the_run_counts_with_its_fraction_in_b(sizes):
    problem = drift_with(coordinate=lambda x: 0.0, z_max=-1.0)
    estimate = amsjax.ams(KEY, problem, n_runs=2000, **sizes)
    assert (estimate.runs.iterations == 0).all()
    assert_unbiased(estimate, quadrature.drift(2).probability(1.0), resolving=0.07)


@SCHEMES
def test_a_clipped_coordinate_dies_out_without_bias(sizes):
    problem = drift_with(coordinate=lambda x: jnp.where(x[0] > 1.9, 2, jnp.minimum(x[0], 1.1)))
    estimate = amsjax.ams(KEY, problem, n_runs=2000, **sizes)
    assert_unbiased(estimate, quadrature.drift(2).probability(1.0), resolving=0.07)


def test_infinite_levels_are_levels():
    def coordinate(x):
        return jnp.where(x[0] > 1.9, jnp.inf, jnp.log(jnp.maximum(x[0] - 1.2, 0)))

    estimate = amsjax.ams(KEY, drift_with(coordinate=coordinate), n_replicas=20, n_runs=3000)
    assert_unbiased(estimate, quadrature.drift(2).probability(1.0), resolving=0.05)


@SCHEMES
@pytest.mark.parametrize(("start", "exact"), [(0.0, 0), (2.0, 1)])
def test_a_start_in_a_gives_zero_and_in_b_one(sizes, start, exact):
    estimate = amsjax.ams(KEY, drift_with(start=jnp.array([start])), n_runs=10, **sizes)
    assert estimate.probability == exact
    assert (estimate.runs.steps == 0).all()
    assert ("The start lies in A" in str(estimate)) == (exact == 0)


@SCHEMES
def test_a_capped_path_is_an_error_that_names_the_cap(sizes):
    problem = drift_with(in_a=lambda x: False)
    with pytest.raises(amsjax.AmsError, match=r"Run \d+ .*max_steps = 500 "):
        amsjax.ams(KEY, problem, max_steps=500, **sizes)


def test_the_cap_is_exact_and_long_paths_need_no_memory():
    problem = amsjax.Transition(
        amsjax.MarkovChain(lambda key, t: t + 1),
        0,
        jnp.sign,
        lambda t: t < 0,
        lambda t: t == 10**6,
        0,
    )
    estimate = amsjax.ams(KEY, problem, n_replicas=2, n_runs=1, max_steps=10**6)
    assert estimate.probability == 1
    assert estimate.runs.steps[0] == 2 * 10**6
    with pytest.raises(amsjax.AmsError, match="max_steps = 999,999"):
        amsjax.ams(KEY, problem, n_replicas=2, n_runs=1, max_steps=10**6 - 1)


@SCHEMES
@pytest.mark.parametrize("blown", [math.nan, math.inf])
def test_a_blow_up_names_the_run_the_last_finite_state_and_the_cause(sizes, blown):
    def step(key, x):
        return jnp.where(x > 1.3, jnp.full(1, blown), x + 0.125)

    with pytest.raises(amsjax.AmsError, match=r"Run \d+ .*finite state was \[1.375\].*dt"):
        amsjax.ams(KEY, drift_with(dynamics=amsjax.MarkovChain(step)), **sizes)


def test_a_blow_up_stops_direct_simulation_too():
    problem = drift_with(dynamics=amsjax.OverdampedLangevin(lambda x: jnp.sqrt(x[0] - 0.5), 2, 0.1))
    with pytest.raises(amsjax.AmsError, match="NaN or infinite"):
        amsjax.monte_carlo(KEY, problem, n_samples=1000)


def test_steps_beyond_the_end_of_a_path_raise_nothing():
    def potential(x):
        return x[0] * jnp.where((x[0] < 0.1) | (x[0] > 1.9), jnp.nan, 1)

    problem = drift_with(dynamics=amsjax.OverdampedLangevin(potential, beta=2, dt=0.1))
    estimate = amsjax.ams(KEY, problem, n_replicas=20, n_runs=2000)
    assert_unbiased(estimate, quadrature.drift(2).probability(1.0), resolving=0.06)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"in_a": lambda x: (x[0] < 0.1) | (x[0] > 2.0)}, "A and B overlap"),
        ({"z_max": 2.5}, "not above z_max = 2.5"),
        ({"coordinate": lambda x: 2 * jnp.sqrt(x[0] - 0.5)}, "coordinate is NaN"),
    ],
)
def test_a_state_that_contradicts_the_problem_is_an_error(changes, message):
    with pytest.raises(amsjax.AmsError, match=message):
        amsjax.ams(KEY, drift_with(**changes), n_replicas=20)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Fussy:
    x: jax.Array

    def __repr__(self):
        return f"Fussy({self.x.item():g})"


def test_errors_name_a_state_whose_class_prints_only_real_arrays():
    chain = amsjax.MarkovChain(lambda key, state: Fussy(state.x + 1))
    problem = amsjax.Transition(
        chain, Fussy(0.0), in_b=lambda s: s.x > 9, horizon=5, valid=lambda s: s.x < 2
    )
    with pytest.raises(amsjax.AmsError, match=r"valid is false at the state \.x = 2"):
        amsjax.monte_carlo(KEY, problem, n_samples=10)
    with pytest.raises(AttributeError, match=r"called valid\(\.x = float32\[\]\)"):
        amsjax.monte_carlo(KEY, dataclasses.replace(problem, valid=lambda s: s.y))


def test_probabilities_far_below_the_range_of_any_float():
    def step(key, x):
        return jnp.where(jax.random.bernoulli(key, 0.5), x + 1, 0)

    problem = dataclasses.replace(ruin(goal=1201), dynamics=amsjax.MarkovChain(step))
    estimate = amsjax.ams(KEY, problem, n_replicas=4096, k=1024, n_runs=4)
    # Each of the 1,200 levels adds 1/n to the variance of a run's log, and half that to its bias.
    variance = 1200 / 4096
    error = estimate.runs.log_probability.mean() + variance / 2 + 1200 * math.log(2)
    assert abs(error) < 4 * math.sqrt(variance / 4)
    assert "e-36" in str(estimate)


def test_log_weights_stay_accurate_over_a_million_iterations():
    from amsjax._ams.record import Record

    retired = jnp.arange(1_000_000, dtype=jnp.int32)[:, None] % 3 + 1

    def iterate(record, retired):
        return record.count_iteration(jnp.ones(1, bool), retired, 1000, 1), None

    record, _ = jax.lax.scan(iterate, Record.opening(jnp.zeros(1, jnp.int32), jnp.float32), retired)
    exact = np.log1p(-np.asarray(retired, float) / 1000).sum() - math.log(1000)
    assert jax.device_get(record).log_weight(1000, 1)[0] == pytest.approx(exact, abs=2e-4)


def test_no_two_runs_share_their_noise():
    runs = amsjax.ams(KEY, models.drift(8), n_runs=3000, threads=4).runs
    assert len(set(zip(runs.log_probability, runs.steps, strict=True))) == 3000
    deviations = runs.log_probability - runs.log_probability.mean()
    assert_mean(deviations[1:] * deviations[:-1], 0)


def with_callback(function):
    def step(key, x):
        shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(function, shape, x, vmap_method="expand_dims")

    return dataclasses.replace(ruin(), dynamics=amsjax.MarkovChain(step))


def test_a_failing_step_surfaces_and_all_threads_end():
    calls = itertools.count()

    def fail_once(x):
        if next(calls) == 50:
            raise ZeroDivisionError("the simulator broke")
        return x - 1

    before = set(threading.enumerate())
    with pytest.raises(Exception, match="the simulator broke"):
        amsjax.ams(KEY, with_callback(fail_once), n_runs=10**6, threads=3)
    assert not [t for t in set(threading.enumerate()) - before if t.name.startswith("amsjax")]


def test_a_step_that_is_not_repeatable_is_an_error():
    rng = np.random.default_rng(0)
    problem = with_callback(lambda x: x + rng.choice(np.int32([1, -1, -1]), size=x.shape))
    with pytest.raises(amsjax.AmsError, match="replaying a path did not give the same path"):
        amsjax.ams(KEY, problem, n_replicas=20, n_runs=100)


@pytest.mark.extended
def test_parents_are_survivors_and_never_children_of_the_same_iteration():
    """A child as parent would keep the mean but crowd the families, and so raise the variance.

    Each path carries a mark from its start. Half survive the first level, and only marked ones
    go on to B. Given s survivors of which m are marked, the number in B is m + Binomial(n−s, m/s).
    """
    n, n_runs = 16, 100_000

    def step(key, state):
        x, marked = state
        return jnp.where(jnp.where(x == 1, jax.random.bernoulli(key), marked), x + 1, 0), marked

    problem = amsjax.Transition(
        dynamics=amsjax.MarkovChain(step),
        start=lambda key: (1, jax.random.bernoulli(key)),
        coordinate=lambda state: state[0],
        in_a=lambda state: state[0] == 0,
        in_b=lambda state: state[0] == 3,
        z_max=1.5,
    )
    rng = np.random.default_rng(0)
    s = np.maximum(rng.binomial(n, 0.5, 10**7), 1)
    m = rng.binomial(s, 0.5)
    second_moment = np.mean((s / n * (m + rng.binomial(n - s, m / s)) / n) ** 2)
    runs = amsjax.ams(KEY, problem, n_replicas=n, n_runs=n_runs).runs
    assert_mean((np.exp(runs.log_probability) - 0.25) ** 2, second_moment - 0.25**2, rounding=5e-5)


def test_an_integer_chain_that_branches_exactly_at_z_max():
    estimate = amsjax.ams(KEY, dataclasses.replace(ruin(), z_max=11), n_replicas=20, n_runs=10_000)
    assert_unbiased(estimate, ruin_probability(), resolving=0.06)
