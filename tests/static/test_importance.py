"""Importance sampling, design points, and sensitivities to the inputs' laws."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import amsjax
from amsjax import Correlated, Exceedance, Independent, StandardNormal, guided, sensitivity
from amsjax._static import scouting
from amsjax._static.fitting import Fit
from amsjax._static.mixture import Gaussian, Mixture
from benchmarks.static_problems import counterexamples, known_problems
from tests.support.statistics import assert_mean, assert_meets, assert_same_runs, assert_unbiased

KEY = jax.random.key(0)
tail = stats.norm.sf


def margin(p):
    """A normal load on a normal strength."""
    laws = {"strength": stats.norm(p["mean"], 3), "load": stats.norm(10, p["spread"])}
    inputs = Correlated(laws, {("load", "strength"): p["rho"]})
    return Exceedance(lambda x: x["load"] - x["strength"], inputs, 0.0)


def log_exact(p):
    spread = jnp.sqrt(9 + p["spread"] ** 2 - 6 * p["rho"] * p["spread"])
    return jax.scipy.special.log_ndtr((10 - p["mean"]) / spread)


AT = {"mean": 30.0, "spread": 4.0, "rho": 0.25}
MARGIN = margin(AT)


def test_runs_are_unbiased_and_resume_and_merge(tmp_path):
    estimate = guided(KEY, MARGIN, n_runs=200, threads=2)
    assert_unbiased(estimate, math.exp(log_exact(AT)), resolving=0.012)
    assert not estimate.warnings
    assert estimate.runs.steps[0] > 10 * estimate.runs.steps[1]  # the pilot
    samples = estimate.failure_samples
    excess = (samples["load"] - samples["strength"]).reshape(200, -1).mean(axis=1)
    assert_mean(excess, stats.truncnorm.mean(20 / 19**0.5, np.inf) * 19**0.5 - 20)

    guided(KEY, MARGIN, n_runs=30, checkpoint=tmp_path / "job.npz")
    assert_same_runs(guided(KEY, MARGIN, n_runs=200, checkpoint=tmp_path / "job.npz"), estimate)
    other = guided(jax.random.key(1), MARGIN, rtol=0.002)
    assert other.std_error <= 0.002 * other.probability
    assert amsjax.merge([estimate, other]).std_error < other.std_error


def test_the_design_point_of_a_plane_and_its_figure():
    estimate = guided(KEY, MARGIN)
    point = estimate.design_point(MARGIN)
    assert point.reliability_index == pytest.approx(20 / 19**0.5, rel=1e-4)
    assert point.inputs == pytest.approx(dict.fromkeys(["load", "strength"], 30 - 120 / 19), 1e-3)
    assert point.importance_factors == pytest.approx({"load": 0.64, "strength": 0.36}, abs=0.005)
    assert point.share == 1
    with pytest.raises(ValueError, match="this is another"):
        estimate.design_point(dataclasses.replace(MARGIN, threshold=1.0))
    figure = pytest.importorskip("matplotlib.figure").Figure()
    bars = amsjax.plot.importance(point, figure.subplots()).patches
    assert [bar.get_width() for bar in bars] == pytest.approx([0.64, 0.36], abs=0.005)


@pytest.mark.parametrize(
    ("shift", "message"), [(0.5, "rests on about"), (-3.0, "No draw reached"), (10.0, "not fit")]
)
def test_a_mixture_that_misses_the_event_is_warned_of(monkeypatch, shift, message):
    direction = np.array([-2.0, 15**0.5]) / 19**0.5

    def misplaced(samples, *_):
        only = Gaussian(shift * direction)
        return Fit([only], np.ones(1), only.log_ratio(samples))

    monkeypatch.setattr(scouting, "fit", misplaced)
    assert any(message in warning for warning in guided(KEY, MARGIN).warnings)


@pytest.mark.parametrize("dim", [3, 20])
def test_the_mixture_draws_from_the_density_that_it_states(dim):
    axes, rng = np.eye(dim)[:2], np.random.default_rng(0)
    parts = [Gaussian(axes[0]), Gaussian(-axes[1], 1.2, axes, [0.3, 2.0]), Gaussian(axes[1] / 2)]
    shares = np.array([0.5, 0.2, 0.3])

    @jax.jit
    def drawn(mixture, uniforms, noise):
        return (points := mixture.draw(uniforms, noise)), mixture.log_ratio(points)

    numbers = rng.random(40_000), rng.standard_normal((dim, 40_000))
    points, logs = map(np.asarray, drawn(Mixture.of(parts, shares, np.float32), *numbers))
    expected = special.logsumexp([one.log_ratio(points.T) for one in parts], 0, shares[:, None])
    np.testing.assert_allclose(logs, expected, atol=1e-4)
    for values, mean in ((1, 1), (points[0], 0), (points[1] ** 2, 1)):
        assert_mean(values * np.exp(-logs), mean)


def test_sensitivities_to_marginals_and_to_their_correlation():
    estimate, exact = sensitivity(KEY, margin, AT, n_runs=200), jax.grad(log_exact)(AT)
    for name, value in exact.items():
        error = estimate.log_gradient_std_error[name]
        assert_meets(estimate.log_gradient[name], error, value, resolving=0.01)


def one(law, threshold=3.0):
    return Exceedance(jnp.sum, Independent([law]), threshold)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda a: one(stats.norm(a), a), "moves the threshold"),
        (lambda a: Exceedance(lambda x: a * x[0], Independent([stats.norm(a)]), 9), "the score"),
        (lambda a: one(stats.uniform(0, a)), r"support of distributions\[0\]"),
        (lambda a: one(a), "moves the support"),
        (lambda a: one(stats.binom(a, 0.5)), "varied smoothly"),
        (lambda a: one(stats.rv_histogram(([1, 3], [0, a, 6]), density=False)), "a jump"),
        (lambda a: one(stats.norm()), "changes nothing"),
        (
            lambda a: Exceedance(jnp.sum, Correlated([stats.poisson(a)] * 2, {(0, 1): 0.5}), 20),
            "discrete and correlated",
        ),
    ],
)
def test_a_parameter_with_no_derivative_is_refused_by_name(make, message):
    with pytest.raises(TypeError, match=rf"parameters\['a'\] .*{message}"):
        sensitivity(KEY, lambda p: make(p["a"]), {"a": 4.0}, n_runs=20)


def test_a_sampler_is_refused():
    with pytest.raises(TypeError, match="a Sampler does not give"):
        guided(KEY, Exceedance(jnp.sum, amsjax.Sampler(jax.random.normal), 3.0))


@pytest.mark.extended
def test_sensitivity_to_a_discrete_law_and_a_shape():
    def make(p):
        return Exceedance(jnp.sum, Independent([stats.poisson(p[0]), stats.gamma(p[1])]), 20.5)

    def log_p(p):
        counts = np.arange(99)
        return math.log(stats.poisson.pmf(counts, p[0]) @ stats.gamma.sf(20.5 - counts, p[1]))

    at = np.array([3.0, 2.0])
    estimate = sensitivity(KEY, make, at, n_runs=200)
    for i, step in enumerate(1e-5 * np.eye(2)):
        exact = (log_p(at + step) - log_p(at - step)) / 2e-5
        error = estimate.log_gradient_std_error[i]
        assert_meets(estimate.log_gradient[i], error, exact, resolving=0.02)


@pytest.mark.extended
def test_outside_code_is_asked_for_little_and_all_is_counted():
    asked = []

    def simulator(u):
        asked.append(len(u))
        return u.sum(axis=1) / 5**0.5

    estimate = guided(KEY, Exceedance(amsjax.external_score(simulator), StandardNormal(5), 5.0))
    assert_unbiased(estimate, tail(5), resolving=0.15)
    assert not estimate.warnings
    assert estimate.runs.steps.sum() == sum(asked) < 12_000


@pytest.mark.extended
def test_a_region_that_splitting_misses_is_sampled():
    problem, exact = counterexamples()["kinked modes, rarer"]
    estimate = guided(KEY, problem)
    assert_unbiased(estimate, exact, resolving=0.02)
    assert not estimate.warnings
    np.testing.assert_allclose(estimate.design_point(problem).inputs, [6, 0], atol=0.02)


@pytest.mark.extended
def test_the_design_point_of_a_parallel_system_is_its_corner():
    problem = Exceedance(lambda u: jnp.min(u[:3] - jnp.arange(1, 4)), StandardNormal(4), 0.0)
    point = amsjax.subset_simulation(KEY, problem, n_runs=4).design_point(problem)
    np.testing.assert_allclose(point.inputs, [1, 2, 3, 0], atol=0.03)
    assert point.reliability_index == pytest.approx(14**0.5, rel=1e-3)


@pytest.mark.extended
def test_a_nan_is_an_error():
    with pytest.raises(amsjax.AmsError, match="NaN at the inputs"):
        guided(KEY, Exceedance(lambda u: jnp.sqrt(u[0] + 3), StandardNormal(1), 2.7))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.extended if "200" in name else pytest.mark.slow)
        for name in known_problems() | counterexamples()
    ],
)
def test_hard_problems(name):
    problem, exact = (known_problems() | counterexamples())[name]
    estimate = guided(KEY, problem)
    assert_unbiased(estimate, exact, resolving=0.1)
    assert not estimate.warnings
