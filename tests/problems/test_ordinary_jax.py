"""Whatever works closed over under `jax.jit` and `jax.vmap` works in a problem."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from jax.tree_util import Partial
from scipy import stats

import amsjax
from amsjax import Exceedance, MarkovChain, StandardNormal, Transition
from amsjax._lanes.chain import trace_chain
from amsjax._lanes.rules import RULES
from amsjax._particles.kernel import trace_score
from tests.support.statistics import assert_same_runs, assert_unbiased

KEY = random.key(0)
X = np.random.default_rng(0).normal(size=(8, 2)).astype(np.float32)
LIVE = np.ones(8, bool)


def traced(score):
    return trace_score(score, jax.ShapeDtypeStruct((2,), np.float32))


def assert_scores_as_jax_does(score):
    function, expected = traced(score), jax.jit(jax.vmap(lambda x: score(x)))(X)
    apply = jax.jit(lambda function, *arrays: function(*arrays)[0])
    np.testing.assert_allclose(apply(function, X, LIVE), expected, atol=1e-5)
    np.testing.assert_allclose(apply(function.over_components(), *X.T, LIVE), expected, atol=1e-5)


def sampled(problem, n_samples=20_000):
    return amsjax.monte_carlo(KEY, problem, n_samples=n_samples)


def field(key, x):
    return x @ random.normal(key, (2,))


HOLDERS = {
    "closed over": lambda key: lambda x: field(key, x),
    "as a leaf": lambda key: Partial(field, key),
    "inside jit": lambda key: jax.jit(lambda x: field(key, x)),
    "in an array": lambda key: (lambda keys: lambda x: field(keys[1], x))(random.split(key)),
}


@pytest.mark.parametrize(
    "generator", ["threefry2x32", pytest.param("rbg", marks=pytest.mark.extended)]
)
@pytest.mark.parametrize("holder", HOLDERS)
def test_a_function_may_hold_a_key(holder, generator):
    for seed in (1, 2):
        assert_scores_as_jax_does(HOLDERS[holder](random.key(seed, impl=generator)))


@pytest.mark.extended
@pytest.mark.parametrize("generator", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_an_estimate_with_a_closed_over_key(generator):
    fixed = random.key(1, impl=generator)
    problem = Exceedance(lambda u: u[0] + random.uniform(fixed), StandardNormal(1), 1.0)
    exact = stats.norm.sf(1 - float(random.uniform(fixed)))
    assert_unbiased(sampled(problem), exact, resolving=0.1)
    assert jax.jit(lambda: sampled(problem).probability)() == pytest.approx(
        sampled(problem).probability
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Module:
    """Like an Equinox module, it has every field as a leaf."""

    weights: np.ndarray
    leak: float
    activation: object = jnp.tanh
    mode: str = "sum"

    def __call__(self, x):
        y = self.activation(x * self.weights)
        if self.leak > 0:
            y += self.leak * x
        return {"sum": jnp.sum, "max": jnp.max}[self.mode](y)


def test_a_module_may_branch_on_its_floats_and_hold_functions_and_strings():
    weights = np.float32([1, 2])
    for module in (Module(weights, 0.5), Module(weights, 0.25), Module(weights, -1.0, abs, "max")):
        assert_scores_as_jax_does(module)
    # Its arrays stay operands, so new weights compile nothing.
    assert traced(Module(weights, 0.5)).program == traced(Module(2 * weights, 0.5)).program


def test_a_function_may_hand_its_own_arrays_to_numpy():
    for table in ([3.0, 1.0], [1.0, 3.0]):
        assert_scores_as_jax_does(Partial(lambda a, x: x[int(np.argmax(a))], np.array(table)))
    assert_scores_as_jax_does(Partial(lambda names, x: x[len(names[0])], np.array(["a"])))


def test_a_branch_on_the_state_is_still_refused_by_name():
    with pytest.raises(TypeError, match="score uses a traced value in if"):
        traced(Partial(lambda leak, x: x[0] if leak > 0 and x[0] > 0 else x[1], 0.5))


@dataclasses.dataclass
class Simulator:
    """Unhashable, mutable, and equal to another with the same shift."""

    shift: float
    calls: int = dataclasses.field(default=0, compare=False)

    def __call__(self, batch):
        self.calls += 1
        return batch[:, 0] + self.shift

    def step(self, seeds, states):
        return states + self.shift


def test_a_simulator_is_neither_served_stale_nor_taken_for_its_twin(compilations):
    def estimate(simulator):
        return sampled(Exceedance(amsjax.external_score(simulator), StandardNormal(1), 2.0))

    first, twin = Simulator(1.0), Simulator(1.0)
    assert_unbiased(estimate(first), stats.norm.sf(1), resolving=0.1)
    compilations.clear()
    first.shift = 2.0
    assert_unbiased(estimate(first), 0.5, resolving=0.1)
    assert not compilations
    assert traced(amsjax.external_score(Simulator(1.0))).program != (
        traced(amsjax.external_score(twin)).program
    )


@dataclasses.dataclass
class Walk:
    drift: np.ndarray

    def __call__(self, key, x):
        return x + self.drift[0] + random.normal(key)


@pytest.mark.extended
def test_a_mutable_step_is_read_at_each_call():
    walk, simulator = Walk(np.zeros(2)), Simulator(0.0)
    inside, outside = (
        Transition(MarkovChain(step), 0.0, lambda x: x, z_max=0.5, horizon=1)
        for step in (walk, amsjax.external_step(simulator.step))
    )
    for shift in (0.0, 1.0):
        walk.drift[0] = simulator.shift = shift
        assert_unbiased(sampled(inside), stats.norm.sf(0.5 - shift), resolving=0.1)
        assert sampled(outside, 256).probability == shift


@pytest.mark.extended
def test_a_module_as_the_coordinate_of_a_chain():
    def problem(coordinate):
        dynamics = amsjax.OverdampedLangevin(lambda x: x @ x, beta=2.0, dt=0.1)
        return Transition(dynamics, np.zeros(2), coordinate, z_max=1.5, horizon=1.0)

    module = Module(np.float32([1, 2]), 0.5)
    direct, wrapped = (amsjax.ams(KEY, problem(c), n_runs=4) for c in (module, lambda x: module(x)))
    assert_same_runs(direct, wrapped)


def with_a_module(start):
    dynamics = amsjax.OverdampedLangevin(lambda x: jnp.sum(x * x), beta=2.0, dt=0.1)
    module = Module(np.float32([1, 2]), 0.5)
    return Transition(dynamics, start, module, lambda x: x[0] < -0.2, z_max=1.5)


def test_a_list_is_read_as_an_array_beside_a_module():
    as_list, as_array = (trace_chain(with_a_module(x), RULES) for x in ([0.0, 0.0], np.zeros(2)))
    assert as_list.functions["step"].program.jaxpr.out_avals == (
        as_array.functions["step"].program.jaxpr.out_avals
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_coordinate_is_learned_from_a_module():
    learned = amsjax.learn_coordinate(KEY, with_a_module(np.zeros(2)), n_rounds=2, n_states=256)
    assert np.isfinite(learned.coordinate(np.float32([0.1, 0.1])))
