"""The static methods under jit, in float64, around a callback, and on the way to a GPU."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import amsjax
from amsjax import Exceedance, Formula, Independent, StandardNormal
from amsjax._counting import gibbs
from amsjax._driver import tuning
from amsjax._static import gaussian
from tests.support.statistics import assert_unbiased

KEY = jax.random.key(0)
PROBLEM = Exceedance(lambda u: u[0], StandardNormal(1), 3.0)


@pytest.mark.extended
def test_jit_and_vmap_over_thresholds_in_float64(x64):
    def estimate(threshold):
        problem = dataclasses.replace(PROBLEM, threshold=threshold)
        return amsjax.last_particle(KEY, problem, n_particles=200)

    thresholds = np.array([2.0, 4.0])
    estimates = jax.jit(jax.vmap(estimate))(thresholds)
    assert estimates.runs["failure_samples"].dtype == np.float64
    for i, threshold in enumerate(thresholds):
        one = jax.tree.map(lambda column, i=i: np.asarray(column)[i], estimates)
        assert_unbiased(one, stats.norm.sf(threshold), resolving=0.25)


@pytest.mark.parametrize(
    "method", [amsjax.last_particle, pytest.param(amsjax.subset_simulation, marks=pytest.mark.slow)]
)
@pytest.mark.extended
def test_a_callback_is_asked_only_for_the_scores_that_are_used(method):
    asked = []

    def on_host(u, live):
        asked.append(np.count_nonzero(live))
        return np.where(live, np.asarray(u)[..., 0], np.nan).astype(np.float32)

    def score(u, _live):
        result = jax.ShapeDtypeStruct((), np.float32)
        return jax.pure_callback(on_host, result, u, _live, vmap_method="broadcast_all")

    problem = Exceedance(score, StandardNormal(2), 1.5)
    estimate = method(KEY, problem, n_particles=45, n_moves=4, n_runs=120, threads=1)
    assert sum(asked) == estimate.runs.steps.sum()
    assert_unbiased(estimate, stats.norm.sf(1.5), resolving=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("method", [amsjax.last_particle, amsjax.subset_simulation])
def test_lanes_change_no_run(method):
    problem = Exceedance(lambda k: k, amsjax.Sampler(die, lambda key, _: die(key)), 97)
    few, many = (method(KEY, problem, n_particles=100, n_runs=9, lanes=n) for n in (3, 64))
    np.testing.assert_array_equal(few.runs.steps, many.runs.steps)
    np.testing.assert_allclose(few.runs.log_probability, many.runs.log_probability, rtol=1e-6)


def die(key):
    return jax.random.randint(key, (), 0, 100)


@pytest.fixture
def tuned_for_a_gpu(monkeypatch):
    for module in (tuning, gaussian, gibbs):
        monkeypatch.setattr(module, "default_target", lambda: tuning.Target("gpu", 2**33))


LOADS = Exceedance(jnp.sum, Independent([stats.gumbel_r()] * 3), 20.0)
FORMULA = Formula(6, [(1, 2), (-2, 3, 4), (-1, -4), (5, -3)])
CALLS = {
    "last_particle": lambda key: amsjax.last_particle(key, LOADS, levels=[10, 20]).probability,
    "subset_simulation": lambda key: amsjax.subset_simulation(key, LOADS).probability,
    "monte_carlo": lambda key: amsjax.monte_carlo(key, LOADS).probability,
    "quantile": lambda key: amsjax.quantile(key, LOADS, probability=1e-6).value,
    "count_models": lambda key: amsjax.count_models(key, FORMULA, n_particles=100).count,
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.extended
def test_every_loop_lowers_for_cuda_with_no_callback(name, tuned_for_a_gpu):
    text = jax.export.export(jax.jit(CALLS[name]), platforms=["cuda"])(KEY).mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call" not in text
    assert "xla_cpu_small_call" not in text


@pytest.mark.slow
def test_the_gibbs_sampler_of_a_gpu_gives_the_same_count(request):
    on_cpu = amsjax.count_models(KEY, FORMULA, n_particles=100)
    request.getfixturevalue("tuned_for_a_gpu")
    assert jax.jit(CALLS["count_models"])(KEY) == pytest.approx(on_cpu.count, rel=1e-5)
