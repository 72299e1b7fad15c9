import json
import math

import jax
import numpy as np
import pytest

import amsjax
from amsjax import Formula, count_models
from benchmarks.static_formulas import enumerate_models, random_formula
from tests.support.statistics import assert_meets

KEY = jax.random.key(0)


def assert_counts(result, exact, resolving):
    error = result.estimate.std_error * 2.0 ** result.estimate.settings["n_variables"]
    assert_meets(result.count, error, exact, resolving=resolving)


def test_enumeration_agrees_with_a_truth_table():
    formula = random_formula(10, 25, seed=0)
    rows = (np.arange(1024)[:, None] >> np.arange(10) & 1).astype(bool)
    holds = [np.any([rows[:, abs(v) - 1] == (v > 0) for v in c], axis=0) for c in formula.clauses]
    assert enumerate_models(formula) == np.all(holds, axis=0).sum() > 0


@pytest.mark.parametrize(
    "estimator",
    ["strict", *(pytest.param(name, marks=pytest.mark.slow) for name in ("non_strict", "poisson"))],
)
@pytest.mark.extended
def test_a_generated_formula_with_every_kind_of_clause(estimator, tmp_path):
    clauses = random_formula(36, 130, seed=0).clauses
    plain = Formula(36, [*clauses, (7,), range(1, 20)])
    exact = enumerate_models(plain)
    # Unused variables, a repeated clause, a repeated literal, and a clause that always holds.
    untidy = Formula(40, [*plain.clauses, clauses[0], clauses[1] * 2, (38, 2, -38)])
    result = count_models(KEY, untidy, n_runs=64, estimator=estimator)
    assert_counts(result, 16 * exact, resolving=0.12)
    assert not result.warnings
    assert result.log10_count == pytest.approx(math.log10(result.count))
    result.estimate.save(tmp_path / "count.npz")
    assert str(amsjax.ModelCount(amsjax.load(tmp_path / "count.npz"))) == str(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "count"), [(Formula(0, []), 1), (Formula(5, [(1, -1)]), 32), (Formula(2, [()]), 0)]
)
def test_formulas_in_which_no_variable_matters(formula, count):
    assert count_models(KEY, formula, n_particles=10).count == count


@pytest.mark.slow
@pytest.mark.parametrize("name", ["uf20-01", "uf75-01", "uuf50-01", "par8-1-c", "2bitmax_6"])
def test_public_formulas_are_counted_or_flagged(name, pytestconfig):
    folder = pytestconfig.rootpath.parent / "shared" / "data" / "cnf"
    if not folder.is_dir():
        pytest.skip("the public formulas are not beside the checkout")
    exact = json.loads((folder / "counts.json").read_text())[f"{name}.cnf"]["count"]
    result = count_models(KEY, amsjax.read_dimacs(folder / f"{name}.cnf"))
    if exact and name != "2bitmax_6":
        assert_counts(result, exact, resolving=0.5)
    else:
        assert result.warnings
        assert (result.count > 0) == (exact > 0)
