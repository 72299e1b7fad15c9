"""The calls that wrote the released checkpoints. Editing one makes it another problem."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jax.tree_util import Partial

import amsjax

FOLDER = Path(__file__).parent / "format_1"
FEW = {"n_replicas": 8, "n_runs": 4, "lanes": 4}


def integer_chain(key, **more):
    def step(up, key, n, t):
        return n + jnp.where(random.uniform(key) < up + 0.001 * t, 1, -1)

    problem = amsjax.Transition(
        amsjax.MarkovChain(Partial(step, 0.4)),
        start=1,
        coordinate=lambda n, t, memory: n + 0.01 * memory - 0.001 * t,
        in_a=lambda n: n <= 0,
        z_max=4.5,
        horizon=30,
        memory=amsjax.Observable.maximum(lambda n: n),
    )
    return amsjax.ams(key, problem, **FEW, **more)


def masses(key, **more):
    def potential(x):
        return jnp.sum(x**2) / 2 + jax.nn.softplus(x[0]) + jax.nn.relu(x[1])

    dynamics = amsjax.UnderdampedLangevin(potential, 2.0, 0.1, 0.5, np.array([1.0, 3.0]))
    start = jnp.zeros(2), jnp.zeros(2)
    problem = amsjax.Transition(dynamics, start, lambda s: s[0][0], z_max=0.5, horizon=2.0)
    watch = {"area": amsjax.Observable.integral(lambda s: s[0][1])}
    return amsjax.ams(key, problem, observables=watch, **FEW, **more)


def closed_over_arrays(key, **more):
    pull, order = np.float32([[1.0, 0.2], [0.1, 2.0]]), np.array([1, 0])
    weights, sigma = jnp.array([1.0, 0.5]), np.float32([[1.0, 0.0], [0.3, 0.7]])
    problem = amsjax.Transition(
        amsjax.Diffusion(lambda x, t: 0.1 * t - pull @ x[order], sigma, 0.01),
        start=np.array([0.1, 0.0]),
        coordinate=lambda x: x @ weights,
        in_b=lambda x, t: (x @ weights > 1) & (t > 0.05),
        z_max=1.0,
        horizon=0.3,
    )
    return amsjax.monte_carlo(key, problem, n_samples=512, lanes=4, **more)


def _well(**more):
    dynamics = amsjax.OverdampedLangevin(lambda x: x**2 / 2, beta=1.0, dt=0.1)
    return amsjax.Transition(dynamics, 0.0, lambda x: x, z_max=2.0, **more)


def mean_time(key, **more):
    problem = _well(in_a=lambda x: x < 0.2)
    return amsjax.transition_time(key, problem, n_exits=256, burn_in=2, **FEW, **more)


def return_times(key, **more):
    return amsjax.return_times(key, _well(horizon=2.0), levels=[1, 2], n_blocks=16, **FEW, **more)


def fixed_effort(key, **more):
    return amsjax.fixed_effort(key, amsjax.models.drift(4.0), levels=[1.3, 1.6], **FEW, **more)


def sampler(key, **more):
    def move(key, bits):
        where, what = random.split(key)
        return bits.at[random.randint(where, (), 0, 6)].set(random.bernoulli(what, 0.3))

    worth = np.float32([1, 2, 3, 4, 5, 6])
    inputs = amsjax.Sampler(lambda key: random.bernoulli(key, 0.3, (6,)), move)
    problem = amsjax.Exceedance(lambda bits: bits @ worth, inputs, 15.0, inclusive=True)
    return amsjax.last_particle(key, problem, n_particles=16, n_runs=2, n_failure_samples=1, **more)


def learned(key, **more):
    problem = amsjax.load_coordinate(FOLDER / "coordinate.npz", amsjax.models.allen_cahn(10.0))
    return amsjax.ams(key, problem, **FEW, **more)


JOBS = [
    *(integer_chain, masses, closed_over_arrays, mean_time),
    *(return_times, fixed_effort, sampler, learned),
]
