"""How often the 95% intervals of the static methods, with default settings, hold the truth."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import amsjax
from amsjax._particles.setup import DEFAULT_RUNS
from benchmarks import harness
from benchmarks.static_problems import Known, from_entry, known_problems, public_entries

METHODS = (amsjax.last_particle, amsjax.subset_simulation)


def coverage(method: Callable[..., Any], known: Known, repeats: int, seed: int) -> harness.Row:
    """Runs are independent, so one long call is cut into `repeats` calls of the default size."""
    n_runs = DEFAULT_RUNS
    pooled = method(jax.random.key(seed), known.problem, n_runs=n_runs * repeats, progress=False)
    calls = jax.tree.map(lambda runs: runs.reshape(repeats, n_runs, *runs.shape[1:]), pooled)
    low, high = calls.interval(0.95)
    return {
        "method": method.__name__,
        "exact": float(known.probability),
        "mean/exact": pooled.probability / known.probability,
        "±": pooled.std_error / known.probability,
        "error of a call": float(np.std(calls.probability, ddof=1) / known.probability),
        "covered": int(np.sum((low <= known.probability) & (known.probability <= high))),
        "of": repeats,
        "warned": len({warning.partition("]")[0] for warning in calls.warnings}),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=20, help="calls of each (default 20)")
    parser.add_argument("--file", type=Path, help="of public problems, to take in place of ours")
    given = parser.parse_args()
    if given.file is None:
        problems = known_problems()
    elif given.file.is_file():
        problems = {name: from_entry(entry) for name, entry in public_entries(given.file).items()}
    else:
        parser.error(f"there is no {given.file}. Leave --file out to take amsjax's own problems.")
    rows = [
        {"problem": name} | coverage(method, known, given.repeats, seed)
        for method in METHODS
        for seed, (name, known) in enumerate(problems.items())
    ]
    harness.report({"coverage": rows})


if __name__ == "__main__":
    main()
