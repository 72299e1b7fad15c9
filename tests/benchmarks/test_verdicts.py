"""When a row of a notebook's table may say that it agrees."""

import json

import pytest

from benchmarks.paper_tables import entries
from notebooks.execute import FOLDER
from notebooks.support import agrees, verdict


@pytest.mark.parametrize(
    ("value", "reach", "more", "expected"),
    [
        (1.02, 0.1, {}, "yes"),
        (1.2, 0.1, {}, "**no**"),
        (1.2, 0.1, {"slack": 0.11}, "yes"),
        (1.1, 0.5, {"runs": 100}, "inconclusive: needs 4.0e+02 runs"),
        (1.0, 0.1, {"warned": True}, "inconclusive: warned, though narrow enough"),
        (0.5, 0.1, {"warned": True, "runs": 100}, "inconclusive: warned, needs 4.3e+03 runs"),
        (3e-5, 3e-5, {"slack": 1.2}, "inconclusive: theirs is too wide"),
    ],
)
def test_verdicts(value, reach, more, expected):
    assert verdict(value, (value - reach, value + reach), 1.0, **more) == expected


def test_a_missing_error_bar_is_no_verdict():
    assert agrees(1.0, float("nan"), 1.0) == "inconclusive: no error bar"


def test_every_entry_of_the_tables_is_kept_with_its_origin():
    kept = json.loads((FOLDER / "summaries/brehier.json").read_text())
    assert kept.keys() == entries().keys()
    assert all(found["commit"] and "paper_tables" in found["command"] for found in kept.values())
