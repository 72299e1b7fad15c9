import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import amsjax
from amsjax import JumpProcess, Transition
from amsjax._lanes.chain import GOING, IN_B
from amsjax._lanes.rules import RULES
from amsjax._lanes.tilting import jump_log_density, tilted_draw
from tests.support.networks import chance_by, immigration
from tests.support.statistics import assert_meets, assert_unbiased, mean_and_error

KEY = jax.random.key(0)


def weights_in_b(problem, guide, n_steps, n_paths=20_000):
    def one_step(carry, key):
        state, log_weight = carry
        going = RULES.inspect(problem, state).ending == GOING
        drawn, log_ratio, _ = tilted_draw(problem, guide, key, state)
        new = RULES.step(problem, drawn, state, going)
        moved = new, log_weight + log_ratio
        return jax.tree.map(lambda a, b: jnp.where(going, a, b), moved, carry), None

    def path(key):
        first = RULES.begin(problem, key, 0), jnp.float32(0)
        (state, log_weight), _ = jax.lax.scan(one_step, first, jax.random.split(key, n_steps))
        return RULES.inspect(problem, state).ending, jnp.exp(log_weight)

    endings, weights = jax.device_get(jax.jit(jax.vmap(path))(jax.random.split(KEY, n_paths)))
    assert (endings < GOING).all()
    return weights * (endings == IN_B)


def test_a_rough_guide_is_unbiased_up_to_a_horizon():
    problem = Transition(immigration(), [4], in_b=lambda x: x[0] >= 14, horizon=0.5)
    weights = weights_in_b(problem, lambda state: 1.3 * (state.x[0] - 14.0), 40)
    assert_meets(*mean_and_error(weights), chance_by(0.5, 4, 14), resolving=0.1)


def test_the_exact_guide_leaves_almost_no_variance():
    ruin = JumpProcess(lambda x: x[0] * jnp.array([1.0, 3.0]), [[1], [-1]])
    problem = Transition(ruin, [1], in_b=lambda x: x[0] >= 12)
    weights = weights_in_b(problem, lambda s: jnp.log((3.0 ** s.x[0] - 1) / (3**12 - 1)), 150)
    assert_meets(*mean_and_error(weights), 2 / (3**12 - 1), resolving=0.003)


def test_a_reaction_of_one_part_in_ten_billion_is_found():
    process = JumpProcess(lambda x: jnp.array([0.7, 1e-10, 0.3]), [[-1], [1], [-1]])
    problem = Transition(process, [0], in_a=lambda x: x[0] < 0, in_b=lambda x: x[0] > 0)
    weights = weights_in_b(problem, lambda s: jnp.where(s.x[0] > 0, 0.0, -23.0), 1)
    assert_meets(*mean_and_error(weights.astype(float)), 1e-10, resolving=0.05)


def test_a_guide_that_is_nan_shows():
    problem = Transition(immigration(), [4], in_b=lambda x: x[0] >= 14)
    state = RULES.begin(problem, KEY, 0)
    assert np.isnan(tilted_draw(problem, lambda s: jnp.log(4.5 - s.x[0]), KEY, state)[1])


@pytest.mark.parametrize("horizon", [None, 1e-6, 100.0])
def test_the_density_sums_reactions_with_the_same_jump(horizon):
    def problem(k):
        process = JumpProcess(lambda x: jnp.array([k, 2.0, 1e-9]), [[1], [1], [-1]])
        return Transition(process, [0], in_b=lambda x: x[0] > 5, horizon=horizon)

    before = RULES.begin(problem(3.0), KEY, 0)
    after = RULES.step(problem(3.0), jax.random.split(KEY)[0], before, True)
    found = jax.value_and_grad(lambda k: jump_log_density(problem(k), before, after))(3.0)
    if horizon is None:
        exact = 0, 0
    elif horizon < 1:
        exact = -5 * horizon, -horizon
    else:
        exact = math.log(5) - 5 * after.clock.high, 1 / 5 - after.clock.high
    np.testing.assert_allclose(found, exact, rtol=1e-5, atol=1e-8)


def test_the_time_of_a_stop_has_no_derivative():
    def problem(stop):
        process = JumpProcess(lambda x, t: jnp.array([1 + t]), [[1]], stops=[stop])
        return Transition(process, [0], in_b=lambda x: x[0] > 5)

    state = RULES.begin(problem(1.0), KEY, 0)
    with pytest.raises(TypeError, match="moves an event or a stop"):
        jax.grad(lambda stop: jump_log_density(problem(stop), state, state))(1.0)


def test_the_density_gives_the_derivative_of_a_probability():
    def problem(death):
        return Transition(immigration(4.0, death), [4], in_b=lambda x: x[0] >= 7, horizon=0.5)

    def one_step(state, key):
        going = RULES.inspect(problem(1.0), state).ending == GOING
        new = RULES.step(problem(1.0), key, state, going)
        score = jax.grad(lambda death: jump_log_density(problem(death), state, new))(1.0)
        return jax.tree.map(lambda a, b: jnp.where(going, a, b), (new, score), (state, 0.0))

    def path(key):
        first = RULES.begin(problem(1.0), key, 0)
        end, scores = jax.lax.scan(one_step, first, jax.random.split(key, 24))
        return scores.sum() * (RULES.inspect(problem(1.0), end).ending == IN_B)

    slopes = jax.jit(jax.vmap(path))(jax.random.split(KEY, 100_000))
    exact = (chance_by(0.5, 4, 7, death=1.001) - chance_by(0.5, 4, 7, death=0.999)) / 0.002
    assert_meets(*mean_and_error(slopes), exact, resolving=0.06)


RARE = Transition(immigration(), [4], in_b=lambda x: x[0] >= 20, horizon=1.0)


@pytest.mark.extended
def test_guided_tilts_the_rates():
    estimate = amsjax.guided(KEY, RARE, guide=lambda x: 1.4 * (x[0] - 20.0), n_runs=256)
    assert_unbiased(estimate, chance_by(1.0, 4, 20), resolving=0.1)


@pytest.mark.slow
def test_a_learned_guide():
    assert_unbiased(amsjax.guided(KEY, RARE, n_runs=256), chance_by(1.0, 4, 20), resolving=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("guide", [None, lambda x: 1.2 * (x[0] - 16.0)])
def test_sensitivity_in_a_rate_constant(guide):
    def problem(death):
        return Transition(immigration(4.0, death), [4], lambda x: x[0], z_max=15, horizon=2.0)

    found = amsjax.sensitivity(KEY, problem, 1.0, n_runs=256, guide=guide)
    exact = math.log(chance_by(2, 4, 16, death=1.001) / chance_by(2, 4, 16, death=0.999)) / 0.002
    assert_meets(found.log_gradient, found.log_gradient_std_error, exact, resolving=0.06)
