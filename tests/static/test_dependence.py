"""Correlated inputs, discrete ones, names, and `from_normal`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import amsjax
from amsjax import Correlated, Exceedance, Independent, from_normal, subset_simulation
from tests.support.statistics import assert_unbiased

KEY = jax.random.key(0)
NORMALS = [stats.norm()] * 3
needs_new_objects = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs scipy 1.16")


def pair(first, second, value, kind):
    return Correlated([first, second], {(0, 1): value}, kind=kind).normal_correlation[0, 1]


def test_each_kind_of_correlation_meets_its_closed_form():
    uniform, wide, narrow, coin = (
        stats.uniform(),
        *map(stats.lognorm, (1, 0.5)),
        stats.randint(0, 2),
    )
    assert pair(wide, narrow, 0.5, "spearman") == pytest.approx(2 * math.sin(math.pi / 12))
    assert pair(wide, narrow, 0.5, "kendall") == pytest.approx(0.5**0.5)
    assert pair(uniform, uniform, 0.5, "pearson") == pytest.approx(2 * math.sin(math.pi / 12), 1e-4)
    exact = math.log1p(-0.4 * math.sqrt(math.expm1(1) * math.expm1(0.25))) / 0.5
    assert pair(wide, narrow, -0.4, "pearson") == pytest.approx(exact, 1e-4)
    for kind in ("pearson", "spearman"):  # Sheppard's formula
        assert pair(coin, coin, 0.5, kind) == pytest.approx(0.5**0.5, 1e-4)


@pytest.mark.parametrize(
    ("marginals", "correlation", "kind", "message"),
    [
        (NORMALS, np.eye(2), "normal", "3 × 3 matrix"),
        (NORMALS, 4 * np.eye(3), "normal", r"\[0, 0\] is 4, not 1"),
        (NORMALS, {(0, 2): 0.5, (2, 0): 0.4}, "normal", r"not symmetric: correlation\[0, 2\]"),
        (NORMALS, {(1, 2): 1.0}, "normal", r"\[1, 2\] is 1, not strictly"),
        (NORMALS[:2], [[1, np.nan], [np.nan, 1]], "normal", r"\[0, 1\] is nan"),
        (NORMALS, {(0, 1): 0.7, (0, 2): 0.7, (1, 2): -0.9}, "normal", r"definite.*\[1, 2\] = -0.9"),
        (NORMALS, {(0, 1): 0.6, (0, 2): 0.6}, "kendall", "No Gaussian copula"),
        (NORMALS, {(0, 3): 0.5}, "normal", r"the key \(0, 3\)"),
        (NORMALS, np.eye(3), "linear", "kind must be one of"),
        (
            dict.fromkeys("ab", stats.expon()),
            {("a", "b"): -0.7},
            "pearson",
            r"\['a', 'b'\] is -0.7, .* from -0.6449 to 1",
        ),
        ([stats.cauchy(), stats.norm()], {(0, 1): 0.5}, "pearson", "no finite variance"),
        ([stats.poisson(2), stats.norm()], {(0, 1): 0.5}, "kendall", "discrete input"),
        ([2.0, stats.norm()], {(0, 1): 0.5}, "pearson", "of a constant"),
    ],
)
def test_what_is_refused(marginals, correlation, kind, message):
    with pytest.raises(ValueError, match=message):
        Correlated(marginals, correlation, kind=kind)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "law",
    [
        stats.poisson(3.5),
        stats.poisson(1e5),
        stats.geom(0.01, loc=-7),
        stats.bernoulli(1e-12),
        stats.dlaplace(0.5),
        stats.rv_discrete(values=([-1.5, 0.25, 8], [0.2, 0.7, 0.1])),
    ],
)
def test_discrete_laws_are_exact_in_both_tails(law):
    u = np.linspace(-7.5, 7.5, 1001) + 1e-3
    x = np.asarray(from_normal(law)(u))
    lower, tail = u < 0, special.ndtr(-np.abs(u))
    assert np.where(lower, law.cdf(x) >= tail, law.sf(x) <= tail).all()
    assert np.where(lower, law.cdf(x - 0.1) < tail, law.sf(x - 0.1) > tail).all()


@needs_new_objects
@pytest.mark.usefixtures("x64")
def test_scipys_newer_objects():
    normal, u = stats.Normal(mu=1, sigma=2), np.linspace(-5, 5, 101) + 1e-3
    mixture = stats.Mixture([normal, stats.Normal(mu=5, sigma=1)], weights=[0.7, 0.3])
    for law in (normal, mixture, stats.truncate(normal, lb=0)):
        np.testing.assert_allclose(special.ndtri(law.cdf(from_normal(law)(u))), u, atol=1e-4)
    counts = from_normal(stats.Binomial(n=30, p=0.2))(u)
    np.testing.assert_array_equal(counts, stats.binom(30, 0.2).ppf(special.ndtr(u)))


def test_from_normal_is_right_far_out_in_float32_and_has_a_derivative():
    exponential = from_normal(stats.expon())
    u = np.float32([-8, 8, 30])
    np.testing.assert_allclose(exponential(u), -special.log_ndtr(-u.astype(float)), rtol=1e-5)
    assert jax.grad(exponential)(8.0) == pytest.approx(stats.norm.pdf(8) / stats.norm.sf(8), 1e-4)
    with pytest.warns(UserWarning, match="cut off"):
        from_normal(stats.pareto(0.2))


def test_named_correlated_and_discrete_inputs_with_stages_and_a_curve(tmp_path):
    """Given the shock, the score is a normal of variance 1 + 4 + 2 × 2 × ½ = 7."""
    laws = {"wind": stats.norm(), "shock": stats.poisson(2), "snow": stats.norm(0, 2), "dead": 1.5}
    inputs = Correlated(laws, {("snow", "wind"): 0.5})
    problem = Exceedance(lambda x: x["wind"] + x["snow"] + x["shock"] + x["dead"], inputs, 18.0)

    def exact(level):
        shocks = np.arange(60)
        return stats.poisson.pmf(shocks, 2) @ stats.norm.sf((level - 1.5 - shocks) / 7**0.5)

    levels = [-50.0, 5.0, 12.0, 18.0]
    subset_simulation(KEY, problem, levels=levels, stages=True).save(tmp_path / "result.npz")
    estimate = amsjax.load(tmp_path / "result.npz")
    assert_unbiased(estimate, exact(18), resolving=0.1)
    assert not estimate.warnings
    curve = estimate.curve
    assert (
        np.abs(curve.probability - list(map(exact, levels))) <= 4 * curve.std_error + 1e-12
    ).all()
    assert curve.probability[-1] == pytest.approx(estimate.probability)
    samples = estimate.failure_samples
    assert problem.score(samples).min() > 18 - 1e-5
    assert (samples["shock"] % 1 == 0).all()
    assert (samples["dead"] == 1.5).all()

    stages = estimate.stages(run=3)
    assert stages[0].conditional_probability == pytest.approx(0.1)
    assert stages[-1].threshold == 18
    assert math.log(stages[-1].probability) == pytest.approx(estimate.runs.log_probability[3])
    for stage in stages:
        assert stage.probability == pytest.approx(exact(stage.threshold), rel=0.4)
        assert problem.score(stage.samples).min() > stage.threshold - 1e-5


def test_the_order_of_the_names_tells_problems_apart():
    laws, small = [stats.norm(), stats.norm(0, 2)], {"n_particles": 100, "n_runs": 2}
    first, second = (
        Exceedance(lambda x: x["a"] - 2 * x["b"], Independent(dict(zip(n, laws, strict=True))), 9.0)
        for n in ("ab", "ba")
    )
    estimate = subset_simulation(KEY, first, **small)
    with pytest.raises(ValueError, match="this is another"):
        estimate.design_point(second)


@pytest.mark.extended
def test_walks_on_a_copula():
    inputs = Correlated([stats.expon()] * 2, [[1, 0.5], [0.5, 1]])
    estimate = amsjax.last_particle(KEY, Exceedance(jnp.sum, inputs, 30.0))
    assert_unbiased(estimate, 5.12623e-9, resolving=0.15)


@pytest.mark.extended
def test_a_conditional_law_at_1e_15():
    height = stats.weibull_min(1.5, scale=2.8)
    height_of = from_normal(height)

    def log_period(u):
        return 1 + 0.3 * jnp.log1p(height_of(u[0])) + 0.05 * u[1]

    def density(h):
        return height.pdf(h) * stats.norm.sf((1.2 - 0.3 * math.log1p(h)) / 0.05)

    exact = integrate.quad(density, 0, 60, epsabs=0, points=[10, 20, 30])[0]
    assert exact < 1e-14
    estimate = amsjax.guided(KEY, Exceedance(log_period, amsjax.StandardNormal(2), 2.2))
    assert_unbiased(estimate, exact, resolving=0.02)
    assert not estimate.warnings
