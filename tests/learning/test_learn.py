import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import amsjax
from amsjax import models
from tests.support import quadrature
from tests.support.problems import KEY
from tests.support.statistics import assert_same_runs, assert_unbiased

# The drift model beside a second entry that has nothing to do with it, but spoils the coordinate.
MISLED = amsjax.Transition(
    dynamics=amsjax.OverdampedLangevin(lambda x: x[0] + 2 * x[1] ** 2, beta=8.0, dt=0.1),
    start=jnp.array([1.0, 0.0]),
    coordinate=lambda x: jnp.where(x[0] > 1.9, 9, x[0] + 2 * x[1]),
    in_a=lambda x: x[0] < 0.1,
    z_max=8.0,
)


@pytest.fixture(scope="module")
def learned():
    return amsjax.learn_coordinate(KEY, MISLED, n_rounds=30, n_states=2048, width=8)


@pytest.mark.extended
def test_it_finds_the_committor_and_the_estimate_stays_unbiased(learned, tmp_path):
    for x in (0.6, 1.0, 1.4):
        exact = special.logit(quadrature.drift(8).probability(x))
        for y in (-0.2, 0.2):  # the old coordinate takes these for a factor of 600 apart
            assert learned.coordinate(jnp.array([x, y])) == pytest.approx(exact, abs=1)
    before, after = (amsjax.ams(KEY, problem, n_runs=2000) for problem in (MISLED, learned))
    assert_unbiased(after, quadrature.drift(8).probability(1.0), resolving=0.06)
    assert after.diagnostics.relative_variance < before.diagnostics.relative_variance / 5

    amsjax.save_coordinate(tmp_path / "coordinate.npz", learned)
    loaded = amsjax.load_coordinate(tmp_path / "coordinate.npz", MISLED)
    assert_same_runs(amsjax.ams(KEY, loaded, n_runs=2000), after)
    with pytest.raises(ValueError, match="takes 2 features, and this problem gives 1"):
        amsjax.load_coordinate(tmp_path / "coordinate.npz", MISLED, features=lambda x: x[0])
    with pytest.raises(amsjax.AmsError, match="load_coordinate"):
        amsjax.load(tmp_path / "coordinate.npz")


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"features": lambda x: np.sin(x)}, TypeError, "features .*NumPy"),
        ({"n_rounds": 0}, ValueError, "n_rounds"),
        ({"rtol": 0.1}, ValueError, "takes no checkpoint, rtol"),
    ],
)
def test_bad_arguments(settings, error, message):
    with pytest.raises(error, match=message):
        amsjax.learn_coordinate(KEY, MISLED, **settings)


@pytest.mark.slow
def test_with_a_horizon_the_network_sees_the_time():
    # For ams, a stationary start would leave a tenth of the probability to starts never drawn.
    problem = amsjax.Transition(
        dynamics=amsjax.Diffusion(lambda x: -x, 1.0, dt=0.01),
        start=0.0,
        coordinate=lambda x: x,
        z_max=4.0,
        horizon=5.0,
    )
    chain = quadrature.Interval(lambda x: 0.99 * x, 0.1, -5.0, 4.0)
    learned = amsjax.learn_coordinate(KEY, problem)
    # The committor at 0 falls by a factor of 200 over these times.
    for x, step in itertools.product((0.0, 1.0, 3.0), (0, 200, 400)):
        exact = special.logit(chain.probability_within(500 - step, x))
        logit = learned.coordinate.network.logit(jnp.array([x, 0.01 * step]))
        assert logit == pytest.approx(exact, abs=1)
    estimate = amsjax.ams(KEY, learned, n_runs=500)
    assert_unbiased(estimate, chain.probability_within(500, 0.0), resolving=0.15)


@pytest.mark.extended
def test_a_network_that_has_learned_nothing_is_warned_of(monkeypatch):
    monkeypatch.setattr("amsjax._learning.trainer.fit", lambda student, *lesson: student)
    with pytest.warns(UserWarning, match="Training failed"):
        amsjax.learn_coordinate(KEY, models.drift(24), n_rounds=1, n_states=64, width=2)


@pytest.mark.slow
def test_it_repairs_the_abscissa_of_allen_cahn():
    estimate = amsjax.ams(KEY, amsjax.learn_coordinate(KEY, models.allen_cahn(80, 0.1, "abscissa")))
    assert_unbiased(estimate, 7.905e-9, resolving=0.1)
    assert estimate.diagnostics.relative_variance <= 0.5


@pytest.mark.extended
def test_a_start_in_b_is_an_error():
    arrived = dataclasses.replace(models.drift(), start=jnp.array([2.0]))
    with pytest.raises(amsjax.AmsError, match="never split"):
        amsjax.learn_coordinate(KEY, arrived, n_states=64)
