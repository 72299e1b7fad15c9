"""What runs is what the user wrote, whatever was cached before and whatever the rewrite does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.tree_util import Partial
from scipy import stats

import amsjax
from amsjax._lanes.chain import trace_chain
from amsjax._lanes.rules import RULES
from amsjax._xla import agreement, components, traced
from amsjax._xla.traced import trace
from benchmarks.workloads import WORKLOADS
from examples.lennard_jones import cluster
from tests.support.statistics import assert_unbiased

X = np.random.default_rng(0).uniform(-2, 2, (8, 2)).astype(np.float32)
PAIR = jax.ShapeDtypeStruct((2,), np.float32)
INPUTS = amsjax.StandardNormal(2)


@pytest.fixture(autouse=True)
def _nothing_cached():
    traced._over_components.cache_clear()
    yield
    traced._over_components.cache_clear()


@pytest.fixture
def verdicts(monkeypatch):
    """What the check said of each rewrite."""
    seen, agree = [], agreement.agree
    monkeypatch.setattr(agreement, "agree", lambda *a: seen.append(agree(*a)) or seen[-1])
    return seen


def of_pair(function, parameters=()):
    return trace(lambda parameters, x: function(*parameters, x), parameters, PAIR)


def split(function, parameters=()):
    rewritten = of_pair(function, parameters).over_components()
    return jax.jit(lambda *columns: rewritten(*columns)[0])(*X.T)


def plain(function):
    return jax.jit(jax.vmap(function))(X)


def aligned_zeros():
    """JAX shares the memory of an array only if it is aligned."""
    room = np.zeros(32, np.int32)
    return room[-room.ctypes.data % 64 // 4 :][:2]


def side(x):
    return (x[0] > 0).astype(int)


READERS = {
    "array": lambda table: lambda x: jnp.asarray(table)[side(x)],
    "scalar view": lambda table: lambda x: side(x) * table[:1].reshape(()),
    "inside jit": lambda table: jax.jit(lambda x: jnp.asarray(table)[side(x)]),
    "floats inside jit": lambda table: jax.jit(lambda x: jnp.asarray(table.view("f"))[side(x)] * 1),
    "scalar in a loop": lambda table: (
        lambda x: lax.fori_loop(0, 2, lambda _, n: n + table[:1].reshape(()), 0 * side(x))
    ),
    "on the device": lambda table: (lambda shared: lambda x: shared[side(x)])(
        jax.device_put(table)
    ),
}


@pytest.mark.parametrize("name", READERS)
def test_a_cached_program_owns_its_tables(name):
    table = aligned_zeros()
    first = of_pair(READERS[name](table))
    first.over_components()
    table[:] = 2**30
    assert not split(READERS[name](aligned_zeros())).any()
    assert not first(X)[0].any()


def test_operands_are_copies():
    table = np.zeros(2, np.float32)
    functions = of_pair(lambda x: x @ table), of_pair(jnp.dot, (table,))
    table[:] = 2
    assert not any(function(X)[0].any() for function in functions)


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_narrow_floats_are_summed_as_jax_sums_them(dtype, verdicts):
    def score(x):
        return jnp.tile(x, 128).astype(dtype) @ jnp.ones(256, dtype)

    np.testing.assert_array_equal(split(score), plain(score))
    assert verdicts == [True]


def test_each_layout_of_threefry_gives_its_own_draws(verdicts):
    def score(x):
        return x @ random.uniform(random.split(random.key(7))[1], (2,))

    def older_inside(x):
        with jax.threefry_partitionable(False):
            return score(x)

    usual = split(score)
    with jax.threefry_partitionable(False):
        older = plain(score)
        np.testing.assert_allclose(split(score), older, atol=1e-6)
    np.testing.assert_allclose(split(older_inside), older, atol=1e-6)
    np.testing.assert_allclose(usual, plain(score), atol=1e-6)
    assert not np.allclose(usual, older)
    assert all(verdicts)


def grow(rate, y):
    """It never ends unless the rate is positive."""
    return lax.while_loop(lambda z: z < 10, lambda z: z + rate, y)


def guarded(rate, y):
    return lax.cond(rate > 0, grow, lambda rate, y: y, rate, y)


GUARDS = {
    "for all lanes": lambda zero, x: guarded(zero, x[1]),
    "for each lane": lambda zero, x: guarded(x[0], x[1]),
    "that no lane passes": lambda zero, x: guarded(-abs(x[0]), x[1]),
    "in a loop": lambda zero, x: lax.fori_loop(0, 2, lambda _, y: jax.jit(guarded)(x[0], y), x[1]),
    "nested": lambda zero, x: lax.cond(x[1] > 0, guarded, lambda rate, y: rate, x[0], x[1]),
    "around a callback": lambda zero, x: lax.cond(
        x[0] > 0, lambda: (jax.debug.callback(id, x[0]), grow(x[0], x[1]))[1], lambda: x[1]
    ),
    "on known counts": lambda zero, x: lax.cond(
        x[0] > 5, lambda: x[1] + grow(np.int32(0), np.int32(0)), lambda: x[1]
    ),
}


@pytest.mark.parametrize("name", GUARDS)
def test_a_loop_behind_a_guard_is_not_entered(name):
    function = GUARDS[name]
    expected = lax.map(Partial(function, 0.0), X)
    np.testing.assert_allclose(split(function, (0.0,)), expected, 1e-6)
    np.testing.assert_allclose(of_pair(function, (0.0,))(X)[0], expected, 1e-6)


def test_outside_code_runs_only_when_the_program_asks(verdicts):
    calls = []

    def outside(value):
        calls.append(value)
        return np.int32(len(calls))

    def score(wanted, x):
        def ask():
            return jax.pure_callback(outside, np.int32(0), np.int32(1), vmap_method="sequential")

        return x[0] + lax.cond(wanted > 0, ask, lambda: np.int32(0))

    np.testing.assert_array_equal(split(score, (0.0,)), X[:, 0])
    assert (calls, verdicts) == ([], [True])
    np.testing.assert_array_equal(split(score, (1.0,)), X[:, 0] + 1)


def sabotage(monkeypatch, name, rule):
    monkeypatch.setitem(components._RULES, name, rule)


def slightly_off(equation, operands):
    return [components.whole(operands[0], np.float32).sum() * 1.001]


def off_below_zero(equation, operands):
    return [abs(components.whole(operands[0], np.float32)).sum()]


def broken(equation, operands):
    raise NotImplementedError


@pytest.mark.parametrize("rule", [slightly_off, off_below_zero, broken])
def test_a_faulty_rule_is_not_used(rule, monkeypatch):
    def score(scale, x):
        return jnp.sum(scale * x)

    sabotage(monkeypatch, "reduce_sum", rule)
    under_jit = jax.jit(lambda scale: split(score, (scale,)))  # the operand has no value
    np.testing.assert_allclose(under_jit(2.0), 2 * X.sum(1), 1e-6)


def test_a_faulty_draw_is_not_used(monkeypatch):
    def draw(x):
        return random.bernoulli(random.fold_in(random.key(0), (100 * x[0]).astype(int)))

    monkeypatch.setattr(components, "threefry", lambda key, first, second: tuple(key))
    np.testing.assert_array_equal(split(draw), plain(draw))


def test_the_check_is_made_once_and_ends_where_a_loop_would_not(verdicts):
    for _ in range(2):
        of_pair(lambda x: grow(x[0], x[1])).over_components()
    assert verdicts == [True]


HEALTHY = {name: lambda w=w: w.problem(w.beta) for name, w in WORKLOADS.items() if w.k == 1}
HEALTHY["cluster"] = cluster


@pytest.mark.extended
@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("name", HEALTHY)
def test_rounding_is_not_taken_for_a_fault(name, double, verdicts):
    with jax.enable_x64(double):
        for function in trace_chain(HEALTHY[name](), RULES).functions.values():
            function.over_components()
    assert verdicts == [True] * 3


def sampled(problem):
    return amsjax.monte_carlo(random.key(0), problem, n_samples=200_000)


@pytest.mark.extended
def test_an_edited_table_leaves_later_estimates_alone():
    def problem(table):
        return amsjax.Exceedance(lambda u: jnp.asarray(table)[side(u)] + u[1], INPUTS, 2.0)

    table = np.zeros(2, np.int32)
    sampled(problem(table))
    table[:] = 2
    estimate = amsjax.subset_simulation(random.key(0), problem(np.zeros(2, np.int32)))
    assert_unbiased(estimate, stats.norm.sf(2), resolving=0.2)


@pytest.mark.extended
def test_an_estimate_with_the_older_threefry():
    with jax.threefry_partitionable(False):
        exact = stats.norm.sf(2 / np.linalg.norm(random.normal(random.key(7), (2,))))
        problem = amsjax.Exceedance(lambda u: u @ random.normal(random.key(7), (2,)), INPUTS, 2.0)
        assert_unbiased(sampled(problem), exact, resolving=0.03)


@pytest.mark.extended
@pytest.mark.parametrize("rate", [lambda zero, x: zero, lambda zero, x: x - 5])
def test_an_estimate_with_a_branch_that_would_never_end(rate):
    def step(zero, key, x):
        return guarded(rate(zero, x), x) - 0.1 + 0.3 * random.normal(key)

    chain = amsjax.MarkovChain(Partial(step, 0.0))
    problem = amsjax.Transition(chain, 1.0, lambda x: x, lambda x: x < 0.1, z_max=1.9)
    assert_unbiased(sampled(problem), 0.08413, resolving=0.05)
