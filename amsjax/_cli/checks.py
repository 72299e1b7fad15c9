"""What `amsjax selftest` checks, through the public interface alone."""

import contextlib
import math
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import amsjax
from amsjax import models

SIGMAS = 4.5  # so that a sound machine fails some check for about one seed in 10,000

# By quadrature of the discrete chains.
DRIFT = 3.59659e-4  # at β = 8
ALLEN_CAHN = 2.06269e-3  # at β = 20


class Finding(NamedTuple):
    passed: bool
    detail: str
    estimate: amsjax.Estimate | None = None  # whose rate is worth reporting


def _law(estimate: amsjax.Estimate, exact: float, resolving: float) -> Finding:
    """The estimate must be near `exact`, and so sharp that a bias of `resolving` would show."""
    value, error = estimate.probability, estimate.std_error
    detail = f"{value:.4e} ± {error:.1e}, exact {exact:.4e}"
    if not 0 < SIGMAS * error <= resolving * exact:
        return Finding(False, f"{detail}: not the spread of a sound method", estimate)
    distance = (value - exact) / error
    return Finding(abs(distance) <= SIGMAS, f"{detail} ({distance:+.1f} σ)", estimate)


def _same_runs(first: amsjax.Estimate, second: amsjax.Estimate, subject: str) -> Finding:
    for name in first.runs.keys():
        if not np.array_equal(first.runs[name], second.runs[name], equal_nan=True):
            return Finding(False, f"{subject} differ in runs.{name}")
    return Finding(True, f"{subject} give the same {first.n_runs:,} runs")


def drift(key: jax.Array, options: amsjax.RunOptions) -> Finding:
    return _law(amsjax.ams(key, models.drift(8.0), n_runs=20_000, **options), DRIFT, 0.025)


def allen_cahn(key: jax.Array, options: amsjax.RunOptions) -> Finding:
    estimate = amsjax.ams(key, models.allen_cahn(20.0), n_runs=4000, **options)
    return _law(estimate, ALLEN_CAHN, 0.03)


def many_lanes(key: jax.Array, options: amsjax.RunOptions) -> Finding:
    estimate = amsjax.ams(key, models.drift(8.0), n_replicas=1024, k=256, n_runs=1000, **options)
    return _law(estimate, DRIFT, 0.04)


def no_replay(key: jax.Array, options: amsjax.RunOptions) -> Finding:
    estimate = amsjax.ams(key, models.drift(8.0), k=10, n_runs=4000, replay=False, **options)
    return _law(estimate, DRIFT, 0.06)


def ties(key: jax.Array, options: amsjax.RunOptions) -> Finding:
    """A gambler's ruin, whose levels are whole numbers."""
    up, top = 0.35, 12
    walk = amsjax.Transition(
        dynamics=amsjax.MarkovChain(lambda key, x: x + 2 * jax.random.bernoulli(key, up) - 1),
        start=jnp.int32(1),
        coordinate=lambda x: x,
        in_a=lambda x: x <= 0,
        in_b=lambda x: x >= top,
        z_max=top - 1,
    )
    odds = (1 - up) / up
    return _law(amsjax.ams(key, walk, n_runs=8000, **options), (odds - 1) / (odds**top - 1), 0.03)


def normal_tail(key: jax.Array, options: amsjax.RunOptions) -> Finding:
    problem = amsjax.Exceedance(lambda u: u.sum() / 2, amsjax.StandardNormal(4), 5.0)
    estimate = amsjax.last_particle(key, problem, n_particles=1000, n_runs=200, **options)
    return _law(estimate, math.erfc(5 / math.sqrt(2)) / 2, 0.06)


def replay(key: jax.Array, options: amsjax.RunOptions) -> Finding:
    """A path is made again from its noise alone, so every device must repeat itself bit for bit."""
    problem = models.allen_cahn(20.0)
    together = amsjax.ams(key, problem, n_runs=300, replay=True, **options)
    for device in jax.local_devices():
        alone = amsjax.ams(key, problem, n_runs=300, replay=True, devices=[device], threads=1)
        if not (finding := _same_runs(together, alone, f"all devices and {device}")).passed:
            return finding
    return Finding(True, f"each device alone repeats all {together.n_runs} runs")


def checkpoint(key: jax.Array, options: amsjax.RunOptions) -> Finding:
    """In the current folder if possible, whose file system a job is likely to use."""
    call: dict[str, Any] = {"key": key, "problem": models.drift(8.0), "n_runs": 2000, **options}
    with _scratch_folder() as folder:
        path = folder / "job.npz"
        try:
            amsjax.ams(**call, checkpoint=path, max_seconds=1e-9)
        except amsjax.AmsError as error:
            if "had not ended" not in str(error):  # the aim is to stop in the middle of the runs
                raise
        amsjax.ams(**call, checkpoint=path)
        return _same_runs(amsjax.ams(**call), amsjax.load(path), "a resumed and an unbroken job")


@contextlib.contextmanager
def _scratch_folder() -> Iterator[Path]:
    try:
        folder = tempfile.TemporaryDirectory(prefix=".amsjax-selftest-", dir=Path.cwd())
    except OSError:
        folder = tempfile.TemporaryDirectory()
    with folder as name:
        yield Path(name)


CHECKS: dict[str, Callable[[jax.Array, amsjax.RunOptions], Finding]] = {
    "ams, drift": drift,
    "ams, Allen-Cahn": allen_cahn,
    "ams, large k": many_lanes,
    "ams, no replay": no_replay,
    "ams, tied levels": ties,
    "last particle": normal_tail,
    "replay": replay,
    "checkpoint": checkpoint,
}
