"""Guided sampling beside `ams` with the best known coordinate, on one core each.

A method's price is relative variance × time, with the variance taken about the exact value. Where
none is known, the mean of all guided runs stands for it. A heavy tail hides part of the variance of
`ams`, so the gains are on the low side. Times are CPU seconds, so two problems may run at once.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import amsjax
from benchmarks import harness
from benchmarks.hard_problems import CASES, Case

_ACCURACY = 0.01
UPPER = {"upper": amsjax.Observable.at_first(lambda x: x[0] > 0, lambda x: x[1] > 0.5)}


def spent(function: Callable[..., Any], *arguments: Any, **settings: Any) -> tuple[Any, float]:
    began = time.process_time()
    return function(*arguments, **settings), time.process_time() - began


def warm(method: Callable[..., Any], *arguments: Any, **settings: Any) -> tuple[Any, float, float]:
    """The estimate, the seconds of its runs and those of compiling."""
    compiling = spent(method, *arguments, **settings | {"n_runs": 2})[1]
    return *spent(method, *arguments, **settings), compiling


def price(estimate: amsjax.Estimate, exact: float, cost: float) -> float:
    errors = np.exp(estimate.runs.log_probability) / exact - 1
    return float(np.mean(errors**2)) * cost / estimate.n_runs


def beside_ams(name: str, n_keys: int, repeats: int) -> list[harness.Row]:
    case, found, extras = CASES[name](), [], []
    for key in map(jax.random.key, range(n_keys)):
        guide, training = spent(amsjax.learn_guide, key, case.problem)
        timed = warm(amsjax.guided, key, case.problem, guide=guide, n_runs=case.guided_runs)
        found.append((*timed, training))
        extras.append(on_two_channels(key, case, guide, repeats) if "bi-channel" in name else {})
    exact = case.exact or float(np.mean([estimate.probability for estimate, *_ in found]))
    compiling = max(found[0][3] - np.median([row[3] for row in found[1:] or found]), 0)
    rows = [
        {
            "key": i,
            "p / exact": estimate.probability / exact,
            "error": estimate.std_error / exact,
            "warnings": len(estimate.warnings),
            "variance × steps": price(estimate, exact, estimate.runs.steps.sum()),
            "variance × s": price(estimate, exact, seconds),
            "setting up, s": training + first + (compiling if i else 0),
        }
        | extras[i]
        for i, (estimate, seconds, first, training) in enumerate(found)
    ]
    if not case.ams_runs:
        return rows
    estimate, seconds, first = warm(
        amsjax.ams, jax.random.key(0), case.problem, n_runs=case.ams_runs
    )
    theirs = price(estimate, exact, seconds)
    for row in rows:
        ours = row["variance × s"]
        row["gain"] = theirs / ours
        row["gain to 1%"] = (theirs / _ACCURACY**2 + first) / (
            ours / _ACCURACY**2 + row["setting up, s"]
        )
    splitting = {"key": f"ams, p = {exact:.4g}", "p / exact": estimate.probability / exact}
    splitting |= {"error": estimate.std_error / exact, "warnings": len(estimate.warnings)}
    steps = price(estimate, exact, estimate.runs.steps.sum())
    return [*rows, splitting | {"variance × steps": steps, "variance × s": theirs}]


def on_two_channels(key: Any, case: Case, guide: Any, repeats: int) -> harness.Row:
    """How often default calls cover, and the upper channel's share."""
    calls = [
        amsjax.guided(own, case.problem, guide=guide, observables=UPPER)
        for own in jax.random.split(key, repeats)
    ]
    covered = [low <= case.exact <= high for low, high in (call.interval() for call in calls)]
    return {
        f"cover, of {repeats}": int(sum(covered)),
        "warn": sum(bool(call.warnings) for call in calls),
        "upper": amsjax.merge(calls).observables["upper"].given_b.value,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=10, help="trainings of each (default 10)")
    parser.add_argument("--repeats", type=int, default=6, help="for coverage (default 6 a key)")
    parser.add_argument("--only", default="", help="only tables whose name holds this text")
    given = parser.parse_args()
    names = [name for name in CASES if given.only in name]
    harness.report({n: harness.isolated(beside_ams, n, given.keys, given.repeats) for n in names})


if __name__ == "__main__":
    main()
