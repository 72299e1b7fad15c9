"""Two problems are taken for the same only if they are, by a checkpoint and by `merge` alike."""

import dataclasses
import os
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from jax.tree_util import Partial

import amsjax
from amsjax import Diffusion, MarkovChain, Observable, OverdampedLangevin, Transition
from amsjax._driver.job import Job
from amsjax._estimates import storage
from amsjax._lanes.chain import trace_chain
from amsjax._lanes.rules import path_rules
from tests.compatibility import jobs

U, V = np.float32([1, 0]), np.float32([2, 0])


def origin(problem, observables=None):
    chain = trace_chain(problem, path_rules(observables or {}))
    return Job.of(random.key(0), chain, "ams", {})._origin


def wander(key, z):
    return z - 0.1 + 0.3 * random.normal(key)


def chain(step=wander, start=1.0, coordinate=jnp.real, **more):
    return Transition(MarkovChain(step), start, coordinate, z_max=1.9, horizon=9, **more)


def diffusion(drift, coordinate):
    return Transition(Diffusion(drift, 1.0, 0.1), jnp.ones(2), coordinate, z_max=3.0, horizon=2.0)


def langevin(potential):
    return Transition(OverdampedLangevin(potential, 2.0, 0.1), 1.0, jnp.real, z_max=2.0, horizon=1)


def with_jvp(force):
    potential = jax.custom_jvp(lambda x: x)
    potential.defjvp(lambda primals, tangents: (primals[0], jnp.sum(force) * tangents[0]))
    return potential


def with_vjp(force):
    potential = jax.custom_vjp(lambda x: x)
    potential.defvjp(lambda x: (x, None), lambda _, g: (force * g,))
    return potential


def with_layout(usual):
    def step(key, x):
        with jax.threefry_partitionable(usual):
            return wander(key, x) + random.normal(random.key(7), (2,))[0]

    return chain(step)


def first_visit(default):
    memory = Observable.at_first(lambda x: x > 1.5, lambda x: x, default)
    return chain(coordinate=lambda x, memory: x + memory, memory=memory)


# A problem as a function of one thing, and two values of that.
PAIRS = {
    "arrays swapped between functions": (
        lambda ab: diffusion(lambda x: -x * ab[0], lambda x: x @ ab[1]),
        *((U, V), (V, U)),
    ),
    "arrays swapped between sets": (
        lambda ab: chain(in_a=lambda x: (x * ab[0])[0] < 0.1, in_b=lambda x: (x * ab[1])[0] < 0.1),
        *((U, V), (V, U)),
    ),
    "leaves swapped in a function": (
        lambda i: chain(Partial(lambda a, key, x: a[i] * x + a[1 - i], (0.5, 0.25))),
        *(0, 1),
    ),
    "time and memory swapped": (
        lambda f: chain(coordinate=f, memory=Observable(0, lambda n, x: n + 2)),
        *(lambda x, t, memory: x + t - memory, lambda x, t, memory: x + memory - t),
    ),
    "custom_jvp": (lambda force: langevin(with_jvp(force)), 1.0, 3.0),
    "custom_jvp with an array": (lambda force: langevin(with_jvp(force)), U, V),
    "custom_vjp inside jit": (lambda force: langevin(jax.jit(with_vjp(force))), 1.0, 3.0),
    "complex start": (lambda z: chain(start=z), 1 + 0j, 0.3 + 0j),
    "NumPy complex start": (lambda z: chain(start=z), np.complex64(1), np.complex64(1j)),
    "bfloat16 start": (lambda x: chain(start=np.dtype(jnp.bfloat16).type(x)), 1.0, 0.5),
    "closed-over key": (
        lambda k: chain(lambda key, x: wander(key, x) + random.normal(k)),
        *(random.key(1), random.key(2)),
    ),
    "layout of random bits": (with_layout, True, False),
    "default of an observable": (first_visit, 0.0, 0.5),
}


@pytest.mark.parametrize("name", PAIRS)
def test_problems_are_told_apart(name):
    problem, one, other = PAIRS[name]
    assert origin(problem(one)) == origin(problem(one))
    assert not origin(problem(one)).same_problem(origin(problem(other)))


def test_observables_that_swap_their_functions_are_told_apart():
    sine, cosine = Observable.maximum(jnp.sin), Observable.maximum(jnp.cos)
    one, other = (origin(chain(), {"a": a, "b": b}) for a, b in ((sine, cosine), (cosine, sine)))
    assert not one.same_problem(other)


def test_observables_with_another_initial_total_are_told_apart():
    one, other = (origin(chain(), {"sum": Observable(x, lambda a, b: a + b)}) for x in (0.0, 1.0))
    assert not one.same_problem(other)


def test_swapped_arrays_show_under_another_jax_too():
    problem, one, other = PAIRS["arrays swapped between functions"]
    saved = dataclasses.replace(origin(problem(one)), jax_version="0.1", code="", programs="other")
    assert saved.same_problem(origin(problem(one)))
    assert not saved.same_problem(origin(problem(other)))


def test_a_checkpoint_and_merge_refuse_swapped_arrays(tmp_path):
    def job(seed, arrays, **more):
        return amsjax.monte_carlo(random.key(seed), problem(arrays), n_samples=256, **more)

    problem, one, other = PAIRS["arrays swapped between functions"]
    first = job(0, one, checkpoint=tmp_path / "job.npz")
    with pytest.raises(amsjax.AmsError, match="another problem"):
        job(0, other, checkpoint=tmp_path / "job.npz")
    old = job(2, one)
    old = dataclasses.replace(
        old, _origin=dataclasses.replace(old._origin, programs="", placement="")
    )
    for earlier in ([first], [old, first], [amsjax.merge([old, first])]):
        with pytest.raises(ValueError, match="another problem"):
            amsjax.merge([*earlier, job(1, other)])


def test_a_result_of_format_1_gains_the_full_identity_when_resumed(tmp_path):
    path = shutil.copy(jobs.FOLDER / "masses.checkpoint.npz", tmp_path)
    assert not amsjax.load(path)._origin.placement
    jobs.masses(random.key(1), checkpoint=path).save(tmp_path / "new.npz")
    with np.load(tmp_path / "new.npz") as file:
        assert file["format_version"] == storage.FORMAT_VERSION > 1
    migrated = amsjax.load(tmp_path / "new.npz")._origin
    assert migrated.placement and migrated.programs


def all_origins():
    return repr([origin(problem(one)) for problem, one, _ in PAIRS.values()])


@pytest.mark.extended
def test_identities_are_the_same_in_another_process():
    code = "from tests.estimates.test_identity import all_origins; print(all_origins())"
    environment = os.environ | {"PYTHONHASHSEED": "12345"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert printed.strip() == all_origins()
