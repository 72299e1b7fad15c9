"""The steps per second of `ams` on large states, beside a bare batched loop over the same step.

The bare loop has no bookkeeping and no idle lane, and gets the best of several batch sizes.
"""

import argparse
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import amsjax
from benchmarks import harness
from examples.lennard_jones import cluster


def allen_cahn_chain(sites: int = 100) -> amsjax.Transition:
    """A chain of coupled double wells flips from −1 to +1."""

    def potential(x: Array) -> Array:
        return 4 * jnp.sum(jnp.diff(x) ** 2) + jnp.sum(x**4 / 4 - x**2 / 2) / 10

    return amsjax.Transition(
        dynamics=amsjax.OverdampedLangevin(potential, beta=60.0, dt=0.05),
        start=jnp.full(sites, -0.9),
        coordinate=jnp.mean,
        in_a=lambda x: jnp.mean(x) < -0.93,
        z_max=-0.75,
    )


CASES: dict[str, tuple[Callable[[], amsjax.Transition], int]] = {
    "Lennard-Jones, 7 atoms": (lambda: cluster(8.0), 512),
    "Allen-Cahn chain, 100 sites": (allen_cahn_chain, 512),
}


def bare_loop(problem: Any, batch: int, n_steps: int) -> Callable[[], float]:
    """A function that measures the loop's steps per second."""
    dynamics = problem.dynamics
    spread, slope = (2 * dynamics.dt / dynamics.beta) ** 0.5, jax.vmap(jax.grad(dynamics.potential))

    def step(states: Array, key: Array) -> tuple[Array, None]:
        noise = jax.random.normal(key, states.shape)
        return states - dynamics.dt * slope(states) + spread * noise, None

    states = jnp.broadcast_to(problem.start, (batch, *problem.start.shape))
    keys = jax.random.split(jax.random.key(0), n_steps)
    loop = jax.jit(lambda states, keys: jax.lax.scan(step, states, keys)[0])
    loop(states, keys).block_until_ready()
    return lambda: batch * n_steps / harness.timed(loop, states, keys)[1]


def measure(name: str, repeats: int) -> harness.Row:
    build, n_runs = CASES[name]
    problem = build()
    loops = [bare_loop(problem, batch, 2**19 // batch) for batch in (32, 256, 2048)]
    first, first_seconds = harness.timed(
        amsjax.ams, jax.random.key(0), problem, n_replicas=20, n_runs=2
    )
    ours, bare = [], []
    for key in jax.random.split(jax.random.key(0), repeats):
        estimate, seconds = harness.timed(
            amsjax.ams, key, problem, n_replicas=20, n_runs=n_runs, threads=1
        )
        ours.append(float(estimate.runs.steps.sum() / seconds))
        bare.append(max(loop() for loop in loops))
    return {
        "work": name,
        "steps/s": statistics.median(ours),
        "occupancy": float(estimate.runs.steps.sum() / estimate.cost.lane_steps),
        "compile s": first_seconds - first.cost.seconds,
        "bare steps/s": statistics.median(bare),
        "times bare": statistics.median(a / b for a, b in zip(ours, bare, strict=True)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="turns of each (default 3)")
    repeats = parser.parse_args().repeats
    harness.report({"large states": [harness.isolated(measure, name, repeats) for name in CASES]})


if __name__ == "__main__":
    main()
