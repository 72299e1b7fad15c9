"""What can be shown of the GPU path without a GPU."""

import re

import jax
import numpy as np
import pytest

import amsjax
from amsjax import models
from amsjax._driver import compiled
from amsjax._driver.tuning import Target, Workload, tune, tuning_for
from amsjax._learning.guide import Guide
from amsjax._learning.network import Network
from tests.support.problems import KEY
from tests.support.statistics import assert_mean, assert_unbiased

A100 = Target("cuda", 40 * 10**9)
DRIFT = models.drift()
TAIL = amsjax.Exceedance(lambda u: u.sum(), amsjax.StandardNormal(3), 6.0)
WATCH = {"levels": [1.5], "observables": {"time": amsjax.Observable.duration()}}
GUIDE = Guide(*[Network.fresh(np.random.default_rng(0), 1, 4)] * 2, lambda x: x)
CALLS = {
    "ams": lambda: amsjax.ams(KEY, DRIFT, k=3, **WATCH),
    "ams with large k": lambda: amsjax.ams(KEY, DRIFT, n_replicas=1000, k=500),
    "variant": lambda: amsjax.ams(KEY, DRIFT, variant=amsjax.variants.ResampledCrossing()),
    "guided": lambda: amsjax.guided(KEY, DRIFT, guide=GUIDE, observables=WATCH["observables"]),
    "monte_carlo": lambda: amsjax.monte_carlo(KEY, DRIFT),
    "exits": lambda: amsjax.transition_time(KEY, DRIFT),
    "fixed_splitting": lambda: amsjax.fixed_splitting(KEY, DRIFT, levels=[1.4], factors=3),
    "fixed_effort": lambda: amsjax.fixed_effort(KEY, DRIFT, levels=[1.4]),
    "pilot": lambda: amsjax.pilot(KEY, DRIFT),
    "last_particle": lambda: amsjax.last_particle(KEY, TAIL),
    "subset_simulation": lambda: amsjax.subset_simulation(KEY, TAIL),
    "quantile": lambda: amsjax.quantile(KEY, TAIL, probability=1e-6),
    "static monte_carlo": lambda: amsjax.monte_carlo(KEY, TAIL),
}


class Lowered(Exception):
    pass


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.extended
def test_the_loop_lowers_for_cuda_with_no_host_callback(name, monkeypatch):
    def lower(scheme, device):
        order = compiled.order(np.zeros(0), 16, 1, False)
        pool = jax.eval_shape(compiled.empty_pool, scheme)
        traced = jax.jit(compiled.advance_pool).trace(scheme, pool, order)
        raise Lowered(traced.lower(lowering_platforms=("cuda",)).as_text())

    monkeypatch.setattr(compiled, "loop_for", lower)
    with tuning_for(A100), pytest.raises(Lowered) as caught:
        CALLS[name]()
    text = str(caught.value)
    assert "stablehlo.while" in text
    assert not re.findall(r"callback|xla_cpu|stablehlo\.(?:infeed|outfeed|send|recv)", text)


@pytest.mark.parametrize(
    ("n", "k", "law"),
    [pytest.param(50, 10, (27.82, 339.6), marks=pytest.mark.slow), (400, 200, None)],
)
@pytest.mark.extended
def test_the_settings_of_a_gpu_give_the_right_law_on_the_cpu(n, k, law):
    """A small GPU, so that the lanes are a thousand and not 65,536."""
    with tuning_for(Target("cuda", 2**23)):
        estimate = amsjax.ams(KEY, DRIFT, n_replicas=n, k=k, n_runs=200_000 // n)
    assert_unbiased(estimate, 3.59659e-4, resolving=0.06)
    if law:
        assert_mean(estimate.runs.iterations, law[0], rounding=0.005)
        assert_mean(estimate.runs.resampled, law[1], rounding=0.05)


@pytest.mark.slow
def test_the_settings_of_an_a100_give_the_right_law_on_the_cpu():
    with tuning_for(A100):
        estimate = amsjax.ams(KEY, DRIFT, n_runs=65_536)
    assert_unbiased(estimate, 3.59659e-4, resolving=0.01)
    assert_mean(estimate.runs.iterations, 318.7, rounding=0.15)
    assert_mean(estimate.runs.log_probability, -8.040, rounding=0.002)


def test_lanes_follow_the_memory_of_the_device_and_the_cost_of_a_step():
    with tuning_for(A100):
        cheap, costly = (tune(Workload(work, 8, False), 2400) for work in (200, 10**6))
        large = tune(Workload(200, 8, False), 10**7)
    assert (cheap.lanes, cheap.unroll) == (65_536, True)
    assert costly.lanes < 1024 and not costly.unroll
    assert large.lanes * 10**7 < A100.memory / 3
