"""The benchmark of fixed levels runs. No test looks at a time."""

import json
import subprocess
import sys

import pytest


@pytest.mark.slow
def test_the_speed_table_has_every_method():
    flags = ["--only", "speed", "--scale", "0.05", "--repeats", "1"]
    command = [sys.executable, "-m", "benchmarks.fixed_levels", *flags]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    rows = json.loads(printed.splitlines()[-1])["speed on Allen–Cahn"]
    assert {row["method"] for row in rows} == {"ams", "fixed_splitting", "fixed_effort"}
    assert all(0.1 < row["occupancy"] < 1 for row in rows)
