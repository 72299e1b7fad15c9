"""A derivative that a method does not have is refused by name, and is never a silent 0."""

import dataclasses

import jax
import pytest

import amsjax
from amsjax import models
from tests.support.problems import KEY


def tail(scale):
    return amsjax.Exceedance(lambda u: scale * u[0], amsjax.StandardNormal(1), 3.0)


def stationary(beta):
    return dataclasses.replace(models.drift(beta), in_a=None, in_b=None, horizon=1.0)


CALLS = {
    "ams with observables or levels": lambda b: (
        amsjax.ams(KEY, models.drift(b), levels=[1.5]).probability
    ),
    "learn_guide": lambda b: amsjax.learn_guide(KEY, models.drift(b)),
    "monte_carlo": lambda b: amsjax.monte_carlo(KEY, tail(b)).probability,
    "fixed_effort": lambda b: amsjax.fixed_effort(KEY, models.drift(b), levels=[1.5]).probability,
    "fixed_splitting": lambda b: (
        amsjax.fixed_splitting(KEY, models.drift(b), levels=[1.5], factors=2).probability
    ),
    "last_particle": lambda b: amsjax.last_particle(KEY, tail(b)).probability,
    "subset_simulation": lambda b: (
        amsjax.subset_simulation(KEY, dataclasses.replace(tail(1.0), threshold=b)).probability
    ),
    "quantile": lambda b: amsjax.quantile(KEY, tail(b), probability=1e-3).value,
    "transition_time": lambda b: amsjax.transition_time(KEY, models.drift(b)).mean_time,
    "return_times": lambda b: amsjax.return_times(KEY, stationary(b)).probability,
    "reactive_paths": lambda b: amsjax.reactive_paths(KEY, models.drift(b)).weights,
    "pilot": lambda b: amsjax.pilot(KEY, models.drift(b)),
    "learn_coordinate": lambda b: amsjax.learn_coordinate(KEY, models.drift(b)),
    "simulate": lambda b: amsjax.simulate(KEY, models.drift(b).dynamics, [1.0], times=[1])[0].sum(),
}
TRANSFORMS = {
    "grad": jax.grad,
    "jvp": lambda f: lambda x: jax.jvp(f, (x,), (1.0,)),
    "jacfwd": jax.jacfwd,
}


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("name", CALLS)
def test_refused(name, transform):
    with pytest.raises(TypeError, match=f"{name} has no derivative"):
        TRANSFORMS[transform](CALLS[name])(8.0)


def test_refused_through_jit():
    with pytest.raises(TypeError, match="has no derivative"):
        jax.grad(jax.jit(CALLS["monte_carlo"]))(8.0)


def test_an_estimate_may_be_a_constant_of_something_else():
    def product(x):
        return x * CALLS["monte_carlo"](jax.lax.stop_gradient(x))

    value, slope = jax.value_and_grad(product)(8.0)
    assert slope == pytest.approx(value / 8)
