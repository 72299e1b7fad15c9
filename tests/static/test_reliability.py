"""Default settings, on problems with known probabilities."""

import pytest

from benchmarks.static_coverage import METHODS, coverage
from benchmarks.static_problems import PUBLIC_FILE, from_entry, known_problems, public_entries
from tests.support.statistics import assert_meets

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("method", METHODS)]


@pytest.mark.parametrize("name", known_problems())
def test_hard_problems(method, name):
    row = coverage(method, known_problems()[name], repeats=2, seed=0)
    assert_meets(row["mean/exact"], row["±"], 1, resolving=0.15)
    assert not row["warned"]


def test_public_problems_are_covered(method):
    if not PUBLIC_FILE.is_file():
        pytest.skip("the public problems are not beside the checkout")
    rows = []
    for seed, entry in enumerate(public_entries().values()):
        rows.append(row := coverage(method, from_entry(entry), repeats=25, seed=seed))
        print(entry["name"], row)
        assert_meets(row["mean/exact"], row["±"], 1, resolving=0.03)
        assert not row["warned"]
    assert sum(row["covered"] for row in rows) >= 0.92 * sum(row["of"] for row in rows)
