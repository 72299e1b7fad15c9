"""The formulas against each other, against the papers' closed forms and against brute force."""

import itertools
import math

import numpy as np
import pytest
from scipy import optimize

from amsjax import theory
from tests.fixed.chains import DEEP, EXAMPLE_4_1


def random_operators(rng):
    sizes = [1, *rng.integers(1, 5, rng.integers(1, 6)), 1]
    matrices = [rng.dirichlet(np.ones(b + 2), a)[:, :b] for a, b in itertools.pairwise(sizes)]
    return [matrices[0][0], *matrices[1:-1], matrices[-1][:, 0]]


@pytest.mark.parametrize("seed", range(20))
def test_equation_11_equals_equation_12(seed):
    rng = np.random.default_rng(seed)
    operators = random_operators(rng)
    factors = rng.uniform(0.5, 6, len(operators) - 1)
    shape, number, _ = theory.splitting_variance(operators, factors, 7)
    assert shape + number == pytest.approx(theory.stage_variances(operators, factors, 7).sum())


def test_example_4_1_from_the_moments_of_one_tree():
    gamma, f = map(np.array, EXAMPLE_4_1.operators)

    def second_moment(clones):  # of the hits, which are binomial given the cell
        return gamma @ (clones * f * (1 - f) + (clones * f) ** 2)

    for factor, moment in [
        (10, second_moment(10)),
        (2.25, 0.75 * second_moment(2) + 0.25 * second_moment(3)),
    ]:
        variance = theory.splitting_variance(EXAMPLE_4_1.operators, factor)
        assert variance.total == pytest.approx(moment / (factor * 1.5e-3) ** 2 - 1)
    assert theory.splitting_cost(EXAMPLE_4_1.operators, 10, 100) == pytest.approx(610)
    cost = theory.splitting_cost(EXAMPLE_4_1.operators, 10, costs=lambda g: 1 / g)
    assert cost == pytest.approx(1 / 0.51 + 10 * (0.01 / 0.1 + 0.5 / 0.001))


def test_factors_of_one_are_direct_simulation():
    assert theory.splitting_variance(DEEP.operators, 1).total == pytest.approx(
        1 / DEEP.reach[-1] - 1
    )


def test_nothing_underflows_far_below_the_range_of_a_float():
    operators = [0.01] * 200
    assert theory.splitting_variance(operators, 100) == pytest.approx((0, 200 * 99, 0))
    np.testing.assert_allclose(theory.best_factors(operators), 100)


@pytest.mark.parametrize(
    ("operators", "costs"),
    [(DEEP.operators, DEEP.costs), ([0.1, 0.99, 0.2, 1.0], [1, 5, 1, 0])],
)
def test_best_factors_match_a_numerical_minimum(operators, costs):
    def work(factors):
        variance = theory.stage_variances(operators, factors).sum()
        return variance * theory.splitting_cost(operators, factors, costs=costs)

    best = theory.best_factors(operators, costs=costs)
    found = optimize.minimize(work, np.full(len(best), 2.0), bounds=[(1, 100)] * len(best))
    assert best.min() >= 1
    assert work(best) == pytest.approx(found.fun, rel=1e-6)


def test_a_first_stage_that_cannot_fail_gets_a_factor_of_one():
    np.testing.assert_allclose(theory.best_factors([1.0, 0.1, 0.1]), [1, 200**0.5])


@pytest.mark.parametrize("costs", [None, lambda chance: 1.2 - chance])
def test_the_best_design_keeps_its_budget_and_beats_its_neighbours(costs):
    p, budget = 1e-9, 1e7
    best = theory.best_design(p, budget, costs=costs)

    def variance(n_levels, scale=1.0):
        chances = [p ** (1 / (n_levels + 1))] * (n_levels + 1)
        factor = scale / chances[0]
        n_replicas = budget // theory.splitting_cost(chances, factor, costs=costs)
        return theory.splitting_variance(chances, factor, n_replicas).total

    assert best.factor * p ** (1 / (best.n_levels + 1)) == pytest.approx(1)
    assert best.variance == pytest.approx(variance(best.n_levels), rel=1e-5)
    for change, scale in [(-1, 1), (1, 1), (0, 0.9), (0, 1.1)]:
        assert variance(best.n_levels + change, scale) > best.variance


def test_a_threshold_pays_only_below_one_ninth():
    assert theory.threshold_gain(1 / 3, 1 / 3, 3) == pytest.approx(1)
    assert [theory.best_design(p, 1e6).n_levels for p in (0.12, 0.10)] == [0, 1]


@pytest.mark.parametrize("seed", range(50))
def test_the_gain_of_a_threshold_follows_the_polynomial_of_section_5(seed):
    g, after, a, r = np.random.default_rng(seed).uniform([0.01, 0.01, 0.1, 1], [0.9, 0.9, 0.9, 30])
    beta = g * after
    lead = r * (r * beta - 1) * (1 - a)
    q = -lead * g**2 + (lead - a * (r - 1)) * g + (r - 1) * beta * a
    kept = theory.stage_variances([g, after], r).sum()
    deleted = kept * theory.threshold_gain(g, after, r, costs=(a, 1 - a, 1))
    assert kept - deleted == pytest.approx(q / (r * beta * g * (a + r * g * (1 - a))))


@pytest.mark.parametrize("costs", [None, lambda chance: 2 - chance])
def test_bending_a_threshold_cancels_the_shape_term_at_equal_cost(costs):
    operators, factors = [0.3, [0.05, 0.4], [[0.6], [0.05]], 0.2], [3, 4, 5]
    bent = theory.perturb_threshold(operators, factors, 1, costs=costs)
    before, after = (theory.splitting_variance(o, factors) for o in (operators, bent))
    assert after.shape == pytest.approx(0, abs=1e-12)
    assert after.total < before.total
    assert (bent[1] @ bent[2]).item() == pytest.approx(0.05)
    assert theory.splitting_cost(bent, factors, costs=costs) == pytest.approx(
        theory.splitting_cost(operators, factors, costs=costs)
    )
    if costs is None:  # K = 1 / μ(g)
        np.testing.assert_allclose(bent[2], 0.05 / 0.45)


def test_equation_3_3_as_printed():
    reach, p = [1, *DEEP.reach], DEEP.reach[-1]
    printed = p**2 * sum(reach[j - 1] / reach[j] - 1 for j in range(1, 6))
    for j in range(1, 5):
        eta = np.linalg.multi_dot([np.eye(1), *DEEP.matrices[:j]])[0] / reach[j]
        q = np.linalg.multi_dot([*DEEP.matrices[j:], np.eye(1)])[:, 0]
        spread = eta @ q**2 - (eta @ q) ** 2
        printed += reach[j] / reach[j - 1] * (reach[j - 1] ** 2 - reach[j] ** 2) * spread
    assert theory.fixed_effort_variance(DEEP.operators) == pytest.approx(printed / p**2)
    assert printed / p**2 > theory.fixed_effort_variance_bound(p, 4)


def test_equal_stages_meet_the_bound_which_tends_to_that_of_ams():
    bound = theory.fixed_effort_variance_bound
    assert theory.fixed_effort_variance([0.1] * 6) == pytest.approx(bound(1e-6, 5))
    assert bound(1e-6, 10**8) == pytest.approx(theory.ams_variance_bounds(1e-6)[0])


def test_equation_3_7_for_the_best_and_the_worst_coordinate():
    p = 1e-3
    reach = np.geomspace(1, p, 5000)
    low, high = theory.ams_variance_bounds(p)
    assert theory.ams_variance(reach, 0 * reach) == pytest.approx(low)
    worst = p / reach * (1 - p / reach)  # a committor that is 0 or 1
    assert theory.ams_variance(reach, worst) == pytest.approx(high + math.log(p), rel=1e-5)


@pytest.mark.parametrize(
    ("function", "arguments", "words"),
    [
        (theory.splitting_variance, ([0.5], 2), "at least two stages"),
        (theory.splitting_variance, ([[0.1, 0.2], [0.1, 0.2, 0.3]], 2), r"operators\[1\] has"),
        (theory.splitting_variance, ([[0.7, 0.7], [0.1, 0.2]], 2), "at most 1"),
        (theory.splitting_variance, ([0.5, np.nan], 2), "probabilities"),
        (theory.splitting_variance, ([0.5, 0.0], 2), "probability is 0"),
        (theory.splitting_variance, ([0.5, 0.5], [2, 2]), "one for each of the 1 levels"),
        (lambda: theory.splitting_cost([0.5, 0.5], 2, costs=[1]), (), "each of the 2 stages"),
        (lambda: theory.splitting_cost([0.5, 0.5], 2, costs=[1, -1]), (), "stage 1"),
        (theory.best_design, (1e-3, 0.5), "does not pay"),
        (theory.best_design, (0, 100), "between 0 and 1"),
        (theory.perturb_threshold, ([0.5, 0.5], 2, 1), "index"),
        (theory.ams_variance, ([0.5, 0.1], [0, 0]), "fall from 1"),
        (theory.ams_variance, ([1, 0.1], [0]), "one length"),
    ],
)
def test_bad_arguments(function, arguments, words):
    with pytest.raises(ValueError, match=words):
        function(*arguments)
