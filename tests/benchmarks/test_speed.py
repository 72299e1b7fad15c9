"""The benchmark measures the right thing. No test looks at a time."""

import json
import subprocess
import sys

import pytest

from benchmarks import baseline
from tests.support.statistics import assert_meets


@pytest.mark.skipif(not baseline.COMPILER, reason="needs a C compiler")
@pytest.mark.parametrize(
    ("arguments", "exact"),
    [(("drift", 8, 50, 10, 20_000), 3.59659e-4), (("allen_cahn", 20, 100, 1, 1000), 2.06269e-3)],
)
def test_the_c_baseline_is_unbiased(arguments, exact):
    result = baseline.run(*arguments, seed=0)
    assert_meets(result["probability"], result["std_error"], exact, resolving=0.05)


@pytest.mark.slow
def test_the_command_prints_a_table_and_json():
    flags = ["--only", "MarkovChain", "--scale", "0.02", "--repeats", "1"]
    command = [sys.executable, "-m", "benchmarks.speed", *flags]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    (row,) = json.loads(printed.splitlines()[-1])["ams beside scalar C"]
    assert 0.1 < row["occupancy"] < 1
    assert "| drift as a MarkovChain |" in printed
