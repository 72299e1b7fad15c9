"""Reproducibility, compilation, transformations and interruption."""

import dataclasses
import signal
import subprocess
import sys
import time

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import amsjax
from amsjax import models
from amsjax._driver import compiled, machine
from tests.support.problems import KEY, ruin
from tests.support.statistics import assert_same_runs


@pytest.mark.parametrize(
    ("n", "k", "n_runs"),
    [(100, 1, 700), pytest.param(50, 10, 700, marks=pytest.mark.slow), (400, 200, 20)],
)
def test_runs_depend_on_neither_the_threads_nor_the_number_of_runs(n, k, n_runs):
    def call(**more):
        return amsjax.ams(KEY, models.drift(), n_replicas=n, k=k, **more)

    alone = call(n_runs=n_runs, threads=1)
    assert_same_runs(alone, call(n_runs=n_runs, threads=5))
    assert_same_runs(alone, call(n_runs=3), count=3)
    assert_same_runs(alone, call(n_runs=3 * n_runs), count=n_runs)


@pytest.mark.parametrize(("n", "k"), [(20, 1), (300, 130)])
@pytest.mark.extended
def test_lanes_change_nothing_where_nothing_rounds(n, k):
    first, second = (
        amsjax.ams(KEY, ruin(), n_replicas=n, k=k, n_runs=150, lanes=lanes) for lanes in (None, 3)
    )
    for name in ("iterations", "resampled", "steps"):
        np.testing.assert_array_equal(first.runs[name], second.runs[name])


def test_legacy_and_typed_keys_agree_and_other_keys_differ():
    typed, legacy, other, rbg = (
        amsjax.ams(key, models.drift(), n_runs=50)
        for key in (
            *(jax.random.key(1), jax.random.PRNGKey(1)),
            *(jax.random.key(2), jax.random.key(1, impl="rbg")),
        )
    )
    assert_same_runs(typed, legacy)
    assert len({typed.probability, other.probability, rbg.probability}) == 3


def test_new_numbers_and_new_function_objects_compile_nothing(compilations):
    first = amsjax.ams(KEY, models.allen_cahn(10, 1), n_runs=10)
    other_key = jax.random.key(1)
    compilations.clear()
    second = amsjax.ams(other_key, models.allen_cahn(20.0, 0.5), n_runs=300)
    assert not compilations
    assert second.probability < first.probability / 3


def test_only_a_new_shape_traces_the_loop_again(monkeypatch):
    amsjax.ams(KEY, models.drift(8), n_runs=10)
    chex.clear_trace_counter()
    monkeypatch.setattr(compiled, "advance_pool", chex.assert_max_traces(compiled.advance_pool, 0))
    moved = dataclasses.replace(models.drift(5), start=jnp.array([1.2]), z_max=1.8)
    amsjax.ams(jax.random.key(3), moved, n_runs=77, max_steps=999)
    with pytest.raises(AssertionError, match="traced > 0 times"):
        amsjax.ams(KEY, moved, n_replicas=83, n_runs=10)


@pytest.mark.extended
def test_a_function_that_reads_a_changed_global_is_not_stale():
    slope = 1.0
    dynamics = amsjax.OverdampedLangevin(lambda x: slope * x[0], beta=8, dt=0.1)
    problem = dataclasses.replace(models.drift(), dynamics=dynamics)
    uphill = amsjax.ams(KEY, problem, n_runs=10)
    slope = -1.0
    assert uphill.probability < 0.01 < 0.9 < amsjax.ams(KEY, problem, n_runs=10).probability


@pytest.mark.parametrize(("n", "k"), [(100, 1), (400, 200)])
def test_under_jit_the_runs_are_the_same(n, k):
    def call(key, problem):
        return amsjax.ams(key, problem, n_replicas=n, k=k, n_runs=40)

    eager, traced = call(KEY, models.drift()), jax.jit(call)(KEY, models.drift())
    np.testing.assert_array_equal(traced.runs.steps, eager.runs.steps)
    assert traced.probability == pytest.approx(eager.probability, rel=1e-5)
    assert traced.interval() == pytest.approx(eager.interval(), rel=1e-5)


@pytest.mark.extended
def test_vmap_over_keys_and_beta():
    def summary(key, beta):
        estimate = amsjax.ams(key, models.drift(beta), n_runs=40)
        return estimate.probability, estimate.std_error, *estimate.interval()

    keys, betas = jax.random.split(KEY, 3), jnp.array([4.0, 6.0, 8.0])
    mapped = np.transpose(jax.vmap(jax.jit(summary))(keys, betas))
    np.testing.assert_allclose(mapped, list(map(summary, keys, betas)), rtol=1e-4)


def test_under_vmap_a_failure_is_a_status_and_a_nan():
    def call(z_max):
        return amsjax.ams(KEY, dataclasses.replace(models.drift(2), z_max=z_max), n_runs=4)

    estimate = jax.vmap(call)(jnp.array([1.9, 5.0]))
    np.testing.assert_array_equal(estimate.runs.status[:, 0], [0, amsjax.Status.B_BELOW_Z_MAX])
    np.testing.assert_array_equal(np.isnan(estimate.probability), [False, True])
    assert "[1] 4 runs failed with status B_BELOW_Z_MAX" in estimate.warnings[-1]


@pytest.mark.parametrize("n_runs", [1, 3])
@pytest.mark.extended
def test_inside_a_users_own_loop_with_most_results_unused(n_runs):
    problem = models.allen_cahn(10)

    def steps(key):
        return amsjax.ams(key, problem, n_replicas=10, n_runs=n_runs).runs.steps[0]

    def hits(key):
        return amsjax.monte_carlo(key, problem, n_samples=100 * n_runs).runs.hits[0]

    keys = jax.random.split(KEY, 2)
    looped = jax.jit(lambda: jax.lax.map(lambda key: (steps(key), hits(key)), keys))()
    np.testing.assert_array_equal(np.transpose(looped), [(steps(key), hits(key)) for key in keys])


def test_results_too_large_for_memory_are_refused_at_once(monkeypatch, compilations):
    problem = models.drift()
    monkeypatch.setattr(machine, "memory_bytes", lambda: 1e9)
    compilations.clear()
    with pytest.raises(ValueError, match="Lower n_runs"):
        amsjax.ams(KEY, problem, n_runs=10**8)
    assert not compilations


@pytest.mark.parametrize(("progress", "shown"), [(None, False), (True, True)])
def test_progress_goes_to_stderr_and_only_when_wanted(capsys, progress, shown):
    amsjax.ams(KEY, models.drift(), n_runs=10, progress=progress)
    printed = capsys.readouterr()
    assert not printed.out
    assert ("/10" in printed.err) == shown


@pytest.mark.extended
def test_ctrl_c_interrupts_a_run_that_would_never_end():
    program = """
import dataclasses, signal, jax, amsjax
signal.signal(signal.SIGINT, signal.default_int_handler)
amsjax.ams(jax.random.key(0), amsjax.models.drift(), n_runs=1)
endless = dataclasses.replace(amsjax.models.drift(), in_a=lambda x: x[0] < -1e30)
amsjax.ams(jax.random.key(0), endless, max_steps=2e9, progress=True)
"""
    with subprocess.Popen([sys.executable, "-c", program], stderr=subprocess.PIPE) as process:
        try:
            seen = b""
            while b"/1000" not in seen:
                assert process.poll() is None, seen
                seen += process.stderr.read(1)
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def test_importing_changes_no_setting_and_starts_no_backend():
    program = """
import jax
before = dict(jax.config.values)
import amsjax
assert {name: jax.config.values[name] for name in before} == before
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
"""
    subprocess.run([sys.executable, "-c", program], check=True)
