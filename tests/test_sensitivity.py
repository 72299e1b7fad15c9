"""Derivatives of log p against exact values, and the parameters that have none."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import amsjax
from amsjax import models
from tests.support import quadrature
from tests.support.problems import KEY, double_well
from tests.support.statistics import assert_meets

IN_BETA = -0.944423


class Well(NamedTuple):
    beta: float
    height: float


def well(p):
    dynamics = amsjax.OverdampedLangevin(lambda x: p.height * (x[0] ** 2 - 1) ** 2, p.beta, 0.01)
    return dataclasses.replace(double_well(1.0), dynamics=dynamics)


def uphill(x):
    return -15 * jnp.where(x[0] < 0, 1 - (x[0] ** 2 - 1) ** 2, 0)


def assert_slopes(found, exact, resolving):
    pairs = found.log_gradient, found.log_gradient_std_error, exact
    jax.tree.map(lambda *three: assert_meets(*three, resolving=resolving), *pairs)


def test_by_splitting():
    found = amsjax.sensitivity(KEY, models.drift, 8, n_runs=2000)
    assert_slopes(found, IN_BETA, resolving=0.02)
    assert "∂ log p" in str(found) and not found.warnings and not found.observables


def test_by_guided_sampling_for_a_pytree_that_survives_a_file(tmp_path):
    found = amsjax.sensitivity(KEY, well, Well(15.0, 1.0), guide=uphill)
    assert_slopes(found, Well(-0.959194, -14.3502), resolving=0.05)
    found.save(tmp_path / "found.npz")
    assert amsjax.load(tmp_path / "found.npz").log_gradient == found.log_gradient


@pytest.mark.extended
def test_a_start_a_drift_and_a_noise_with_substeps():
    def make(p):
        dynamics = amsjax.Diffusion(lambda x: -p["pull"], p["noise"], dt=0.05, substeps=2)
        return amsjax.Transition(
            dynamics, p["start"], in_a=lambda x: x < 0.1, in_b=lambda x: x > 1.9
        )

    def exact(p):
        chain = quadrature.Interval(lambda x: x - 0.1 * p["pull"], p["noise"] * 0.1**0.5, 0.1, 1.9)
        return np.log(chain.probability(p["start"]))

    at = {"pull": 1.0, "noise": 0.5, "start": 1.0}
    slopes = {
        n: (exact(at | {n: v + 1e-4}) - exact(at | {n: v - 1e-4})) / 2e-4 for n, v in at.items()
    }
    assert_slopes(amsjax.sensitivity(KEY, make, at, guide=lambda x: 8 * (x - 2)), slopes, 0.05)


@pytest.mark.slow
def test_a_matrix_of_noise_and_an_entry_that_has_none():
    def mixed(beta):  # the first entry is the drift model
        sigma = (2 / beta) ** 0.5 * jnp.array([[0.6, 0.8], [0.0, 1.0]])
        dynamics = amsjax.Diffusion(lambda x: -jnp.ones(2), sigma, dt=0.1)
        return dataclasses.replace(models.drift(), dynamics=dynamics, start=jnp.ones(2))

    def dragged(p):
        dynamics = amsjax.Diffusion(lambda x: jnp.array([-1, p[1]]), jnp.array([p[0], 0]), dt=0.1)
        return dataclasses.replace(models.drift(), dynamics=dynamics, start=jnp.ones(2))

    assert_slopes(amsjax.sensitivity(KEY, mixed, 8.0, guide=lambda x: 8 * x[0] - 16), IN_BETA, 0.05)
    found = amsjax.sensitivity(KEY, dragged, (0.5, 1.0), guide=lambda x: 8 * x[0] - 16)
    assert found.log_gradient[0] == pytest.approx(
        -32 * IN_BETA, abs=4 * found.log_gradient_std_error[0]
    )
    assert np.isnan(found.log_gradient[1]) and "no noise" in found.warnings[0]


@pytest.mark.extended
def test_grad_and_jvp_give_what_sensitivity_gives():
    def by_ams(beta):
        return amsjax.ams(KEY, models.drift(beta), n_runs=500).probability

    def by_guided(p):
        return amsjax.guided(KEY, well(p), guide=uphill, n_runs=200).log_probability

    found = amsjax.sensitivity(KEY, models.drift, 8.0, n_runs=500)
    value, slope = jax.jvp(by_ams, (8.0,), (1.0,))
    assert (value, slope / value) == pytest.approx(
        (found.probability, found.log_gradient), rel=1e-3
    )
    found = amsjax.sensitivity(KEY, well, Well(15.0, 1.0), guide=uphill, n_runs=200)
    assert jax.grad(jax.jit(by_guided))(Well(15.0, 1.0)) == pytest.approx(
        found.log_gradient, rel=1e-3
    )


def changed(**changes):
    return lambda b: dataclasses.replace(models.drift(), **{n: f(b) for n, f in changes.items()})


REFUSED = {
    "in_a": changed(in_a=lambda b: lambda x: x[0] < 0.1 * b),
    "in_b": changed(in_b=lambda b: lambda x: x[0] > 2 * b),
    "z_max": changed(in_b=lambda b: None, z_max=lambda b: 2 * b),
    "horizon": changed(horizon=lambda b: b),
    "start, which is random": changed(
        start=lambda b: lambda key: b + jax.random.uniform(key, (1,))
    ),
    "memory": changed(memory=lambda b: amsjax.Observable.maximum(lambda x: b * x[0])),
    "step": changed(
        dynamics=lambda b: amsjax.MarkovChain(lambda k, x: x - b + jax.random.normal(k))
    ),
    "start, which holds counts": changed(
        dynamics=lambda b: amsjax.JumpProcess(lambda x: jnp.ones(2), [[1], [-1]]),
        start=lambda b: b * jnp.ones(1),
    ),
    "UnderdampedLangevin": changed(
        dynamics=lambda b: amsjax.UnderdampedLangevin(lambda x: b * x, 1.0, 0.1),
        start=lambda b: (1.0, 0.0),
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refused_by_name(name):
    with pytest.raises(TypeError, match=f"no derivative .*{name}"):
        amsjax.sensitivity(KEY, REFUSED[name], 1.0)
    with pytest.raises(TypeError, match=f"no derivative .*{name}"):
        jax.grad(lambda b: amsjax.ams(KEY, REFUSED[name](b)).probability)(1.0)


@pytest.mark.parametrize(
    ("make", "parameters", "message"),
    [
        (lambda p: models.drift(float(p)), 8.0, "make_problem hands a parameter"),
        (models.drift, {"beta": "8"}, r"parameters\['beta'\] must be a real"),
        (lambda p: 3, 8.0, "must be a Transition"),
    ],
)
def test_bad_arguments(make, parameters, message):
    with pytest.raises(TypeError, match=message):
        amsjax.sensitivity(KEY, make, parameters)


def test_a_potential_with_no_second_derivative_still_runs_under_jit():
    @jax.custom_vjp
    def potential(height, x):
        return height * x[0]

    def backward(height, tangent):
        force = jax.pure_callback(np.atleast_1d, jnp.zeros(1), height, vmap_method="sequential")
        return None, tangent * force

    potential.defvjp(lambda height, x: (height * x[0], height), backward)

    def probability(height):
        dynamics = amsjax.OverdampedLangevin(lambda x: potential(height, x), 8.0, 0.1)
        return amsjax.ams(KEY, dataclasses.replace(models.drift(), dynamics=dynamics)).probability

    assert jax.eval_shape(probability, 1.0).shape == ()
    with pytest.raises(TypeError, match="callbacks do not support JVP"):
        jax.eval_shape(jax.grad(probability), 1.0)
