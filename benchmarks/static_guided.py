"""Importance sampling of static problems: its speed on one core, and its intervals' coverage.

Speed is the time to a relative error of 0.5% on public reliability problems, pilot included and
compiling apart. The variance is taken about the exact value, so that a bias counts against it.
OpenTURNS is optional: pip install "amsjax[compare]".
"""

import argparse
import importlib.util
import math
import time
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

import amsjax
from benchmarks import harness, static_openturns
from benchmarks.static_problems import (
    PUBLIC_FILE,
    Known,
    counterexamples,
    from_entry,
    known_problems,
    public_entries,
)

ERROR = 0.005
FEWEST_RUNS = 20  # for an interval with no warning
QUIET = {"threads": 1, "progress": False}


def relative_variance(estimates: list[Any], exact: float) -> float:
    """Of one run."""
    logs = np.concatenate([estimate.runs.log_probability for estimate in estimates])
    return float(np.mean(np.expm1(logs - math.log(exact)) ** 2))


def time_to_error(method: Any, known: Known, first_runs: int, calls: int) -> tuple[float, float]:
    """Seconds for calls of the size that gives `ERROR`: as `cost` counts them, and in all."""
    keys = jax.random.split(jax.random.key(0), calls + 1)
    first = method(keys[0], known.problem, n_runs=first_runs, **QUIET)
    n_runs = max(math.ceil(relative_variance([first], known.probability) / ERROR**2), FEWEST_RUNS)
    n_runs = n_runs if method is amsjax.guided else min(n_runs, first_runs)  # it has no pilot
    timed = [harness.timed(method, key, known.problem, n_runs=n_runs, **QUIET) for key in keys[1:]]
    estimates = [estimate for estimate, _ in timed]
    variance = relative_variance([first, *estimates], known.probability) / n_runs
    # Fewer runs would not shorten the pilot, so a call that errs less gets no credit.
    penalty = max(variance / ERROR**2, 1) if method is amsjax.guided else variance / ERROR**2
    own = np.median([estimate.cost.seconds for estimate in estimates])
    around = np.median([seconds for _, seconds in timed]) - own
    return float(own * penalty), float(own * penalty + around)


def speed(entries: dict[str, Any], rivals: list[str], repeats: int) -> list[harness.Row]:
    rows = []
    for name, entry in entries.items():
        known = from_entry(entry)
        ours, whole = time_to_error(amsjax.guided, known, 256, calls=9)
        row = {"problem": name, "guided, ms": 1e3 * ours, "with tracing and checks": 1e3 * whole}
        if "subset" in rivals:
            subset, all_of_it = time_to_error(amsjax.subset_simulation, known, 64, calls=1)
            row |= {"over subset": subset / ours, "whole calls": all_of_it / whole}
        if "openturns" in rivals:
            best, seconds = static_openturns.quickest(entry, ERROR, repeats)
            row |= {"best of OpenTURNS": best, "over it": seconds / ours}
        rows.append(row)
    numeric = [name for name, value in rows[0].items() if isinstance(value, float)]
    medians = {name: float(np.nanmedian([row[name] for row in rows])) for name in numeric}
    return [*rows, {"problem": "median"} | medians]


def coverage(problems: dict[str, Known], repeats: int) -> list[harness.Row]:
    """Each call has a pilot of its own."""
    rows: list[harness.Row] = []
    for name, (problem, exact) in problems.items():
        began, keys = (
            time.process_time(),
            jax.random.split(jax.random.key(zlib.crc32(name.encode()) >> 1), repeats),
        )
        calls = [amsjax.guided(key, problem, **QUIET) for key in keys]
        covered = np.array([low <= exact <= high for low, high in (c.interval() for c in calls)])
        warned = np.array([bool(call.warnings) for call in calls])
        ratios = np.array([call.probability / exact for call in calls])
        rows.append(
            {"problem": name, "mean/exact": f"{ratios.mean():.4f}", "error": ratios.std(ddof=1)}
            | {"covered": int(covered.sum()), "warned": int(warned.sum())}
            | {"either": int((covered | warned).sum()), "of": repeats}
            | {"CPU s": time.process_time() - began}
        )
    counts = ("covered", "warned", "either", "of")
    return [*rows, {"problem": "all"} | {name: sum(row[name] for row in rows) for name in counts}]


def coverage_of(collection: str, entries: dict[str, Any], repeats: int) -> list[harness.Row]:
    if collection == "public":
        return coverage({name: from_entry(entry) for name, entry in entries.items()}, repeats)
    return coverage(known_problems() if collection == "hard" else counterexamples(), repeats)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    rivals, collections = ["subset", "openturns"], ["public", "misleading", "hard"]
    parser.add_argument(
        "--only",
        nargs="+",
        choices=rivals + collections,
        default=["subset"],
        help="rivals in speed, or problems for coverage (default subset)",
    )
    parser.add_argument("--file", type=Path, default=PUBLIC_FILE, help="of the public problems")
    parser.add_argument("--problems", nargs="+", help="some of their names")
    parser.add_argument("--repeats", type=int, default=30, help="calls for coverage and OpenTURNS")
    given = parser.parse_args()
    if "openturns" in given.only and not importlib.util.find_spec("openturns"):
        parser.error('OpenTURNS is missing: pip install "amsjax[compare]"')
    entries = {}
    if {*rivals, "public"}.intersection(given.only):
        if not given.file.is_file():
            parser.error(f"there is no {given.file}. Name the public problems with --file.")
        entries = public_entries(given.file)
        entries = {name: entries[name] for name in given.problems or entries}
    tables = {}
    if chosen := [name for name in rivals if name in given.only]:
        tables["time to 0.5%"] = harness.isolated(speed, entries, chosen, given.repeats)
    for name in (name for name in collections if name in given.only):
        tables[f"coverage, {name}"] = harness.isolated(coverage_of, name, entries, given.repeats)
    harness.report(tables)


if __name__ == "__main__":
    main()
