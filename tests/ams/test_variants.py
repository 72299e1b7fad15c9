import jax.numpy as jnp
import numpy as np
import pytest

import amsjax
from amsjax import models
from amsjax.variants import AdditionalSelection, RandomSubset, ResampledCrossing, Variant
from tests.support import quadrature
from tests.support.problems import KEY, ruin, ruin_probability
from tests.support.statistics import assert_mean, assert_meets, assert_same_mean, assert_unbiased

EXACT = quadrature.drift(5).probability(1.0)


class Median(Variant):
    def level(self, key, levels, k):
        return jnp.sort(levels)[len(levels) // 2 - 1]


@pytest.mark.parametrize(
    ("n", "k", "n_runs"),
    [(10, 1, 20_000), pytest.param(50, 10, 4000, marks=pytest.mark.slow), (200, 64, 1000)],
)
@pytest.mark.extended
def test_without_replay_the_law_is_the_same(n, k, n_runs):
    ours, replayed = (
        amsjax.ams(KEY, models.drift(5), n_replicas=n, k=k, n_runs=n_runs, replay=replay)
        for replay in (False, True)
    )
    assert_unbiased(ours, EXACT, resolving=0.04)
    for name in ("iterations", "resampled", "extinct"):
        assert_same_mean(ours.runs[name], replayed.runs[name])
    assert_same_mean(*(np.exp(estimate.runs.log_probability / 2) for estimate in (ours, replayed)))
    assert ours.runs.steps.mean() <= 1.01 * replayed.runs.steps.mean()


@pytest.mark.slow
def test_without_replay_on_an_integer_chain():
    estimate = amsjax.ams(KEY, ruin(), n_replicas=20, n_runs=10_000, replay=False)
    assert_unbiased(estimate, ruin_probability(), resolving=0.06)


@pytest.mark.parametrize(
    ("variant", "k"),
    [
        (ResampledCrossing(max_rejections=3), 1),
        pytest.param(ResampledCrossing(max_rejections=300), 2, marks=pytest.mark.slow),
        (RandomSubset(4), 1),
        pytest.param(RandomSubset(6), 2, marks=pytest.mark.slow),
        (AdditionalSelection(lambda x, t: jnp.exp(3 * x[0] - t)), 1),
        pytest.param(Median(), 1, marks=pytest.mark.slow),
    ],
    ids=["crossing at its cap", "crossing", "subset", "subset with k", "selection", "user's own"],
)
@pytest.mark.extended
def test_each_variant_is_unbiased(variant, k):
    watch = {"time": amsjax.Observable.duration()}
    estimate = amsjax.ams(
        KEY, models.drift(5), n_replicas=10, k=k, n_runs=30_000, variant=variant, observables=watch
    )
    assert_unbiased(estimate, EXACT, resolving=0.05)
    time, exact = estimate.observables["time"].overall, 0.1 * quadrature.drift(5).mean_steps(1.0)
    assert_meets(time.value, time.std_error, exact, resolving=0.01)
    assert_mean(estimate.runs.total_weight, 1, rounding=1e-5)


@pytest.mark.extended
def test_a_resampled_crossing_leaves_no_ties_and_no_extinction():
    plain, varied = (
        amsjax.ams(KEY, models.drift(3), n_replicas=3, n_runs=500, variant=variant).runs
        for variant in (None, ResampledCrossing(max_rejections=10**6))
    )
    assert plain.extinct.mean() > 0.2
    assert not varied.extinct.any()
    np.testing.assert_array_equal(varied.resampled, varied.iterations)


@pytest.mark.slow
def test_a_random_subset_retires_more_at_a_time():
    runs = amsjax.ams(KEY, models.allen_cahn(10), n_runs=20, variant=RandomSubset(9)).runs
    assert 5 < runs.resampled.sum() / runs.iterations.sum() < 20  # about n / (size + 1)


@pytest.mark.slow
def test_additional_selection_shifts_the_effort_to_the_favoured_side():
    """By symmetry, half of the probability passes on each side of the diagonal."""
    above = amsjax.Observable.at_first(lambda x: x[0] + x[1] > 0, lambda x: x[1] > x[0])
    variant = AdditionalSelection(lambda x: jnp.where(x[1] > x[0], 20.0, 1.0))
    problem = models.allen_cahn(20, gamma=0.1)
    estimate = amsjax.ams(
        KEY, problem, n_replicas=50, k=10, n_runs=1000, variant=variant, observables={"a": above}
    )
    share = estimate.observables["a"].given_b
    assert_meets(share.value, share.std_error, 0.5, resolving=0.2)
    assert np.median(estimate.runs["given_b/a"]) > 0.52  # most runs see more of the favoured side


@pytest.mark.extended
def test_a_weight_that_is_not_positive_is_an_error():
    with pytest.raises(amsjax.AmsError, match="weight is not a positive finite number"):
        amsjax.ams(KEY, models.drift(), variant=AdditionalSelection(lambda x: 1.3 - x[0]))


@pytest.mark.parametrize(
    ("variant", "error", "message"),
    [
        (RandomSubset(101), ValueError, "size must lie between"),
        (RandomSubset, TypeError, "instance"),
    ],
)
def test_bad_variants(variant, error, message):
    with pytest.raises(error, match=message):
        amsjax.ams(KEY, models.drift(), variant=variant)
