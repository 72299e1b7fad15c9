"""Default settings, on problems with known probabilities."""

import json

import jax.numpy as jnp
import pytest
from scipy import stats

from amsjax import Exceedance, Independent
from benchmarks.static_coverage import METHODS, coverage
from benchmarks.static_problems import Known, known_problems
from tests.support.statistics import assert_meets

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("method", METHODS)]


@pytest.mark.parametrize("name", known_problems())
def test_hard_problems(method, name):
    row = coverage(method, known_problems()[name], repeats=2, seed=0)
    assert_meets(row["mean/exact"], row["±"], 1, resolving=0.15)
    assert not row["warned"]


def from_description(entry):
    def law(marginal):
        if marginal["dist"] == "lognormal":
            return stats.lognorm(marginal["sigma_log"], scale=float(jnp.exp(marginal["mu_log"])))
        assert marginal["dist"] == "normal"
        return stats.norm(marginal["mean"], marginal["std"])

    def score(x):
        return -eval(entry["g"], {"np": jnp, "x": x})

    return Known(Exceedance(score, Independent(map(law, entry["marginals"])), 0.0), entry["p"])


def test_public_problems_are_covered(method, pytestconfig):
    file = pytestconfig.rootpath.parent / "shared" / "data" / "reliability.json"
    if not file.is_file():
        pytest.skip("the public problems are not beside the checkout")
    rows = []
    for seed, entry in enumerate(json.loads(file.read_text())["problems"]):
        rows.append(row := coverage(method, from_description(entry), repeats=25, seed=seed))
        print(entry["name"], row)
        assert_meets(row["mean/exact"], row["±"], 1, resolving=0.03)
        assert not row["warned"]
    assert sum(row["covered"] for row in rows) >= 0.92 * sum(row["of"] for row in rows)
