"""What a learned coordinate gains over the one that it starts from.

The gain is the ratio of relative variance × time, with equal runs of each. Counting the training,
it is the ratio of the times that it takes to reach a standard error of 1%. A heavy tail hides part
of a poor coordinate's variance, so the gains are on the low side.
"""

import argparse
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

import amsjax
from amsjax import models
from benchmarks import harness
from examples import lennard_jones

_ACCURACY = 0.01
_BLOCK = 1000


class Case(NamedTuple):
    problem: amsjax.Transition
    exact: float | None
    n_runs: int
    observables: dict[str, amsjax.Observable] | None = None


def cases() -> dict[str, Case]:
    upper = amsjax.Observable.at_first(lambda x: x[0] > 0, lambda x: x[1] > 0.5)
    return {
        "Allen-Cahn": Case(models.allen_cahn(80, 0.1, "abscissa"), 7.905e-9, 1000),
        "bi-channel": Case(models.bichannel(8.67, "abscissa"), 1.674e-9, 9000, {"upper": upper}),
        "Lennard-Jones": Case(lennard_jones.cluster(12.0), None, 256),
    }


def measure(name: str, case: Case, n_keys: int) -> list[harness.Row]:
    def row(label: str, estimate: amsjax.Estimate) -> harness.Row:
        runs = np.exp(estimate.runs.log_probability)
        blocks = [block.mean() for block in np.array_split(runs, max(len(runs) // _BLOCK, 1))]
        return {
            "problem": name,
            "coordinate": label,
            "probability": estimate.probability,
            "median block / exact": case.exact and float(np.median(blocks) / case.exact),
            **{key: means.given_b.value for key, means in estimate.observables.items()},
            "relative variance": float(np.mean((runs / (case.exact or runs.mean()) - 1) ** 2)),
            "ms/run": 1e3 * estimate.cost.seconds / estimate.n_runs,
        }

    def seconds_to_accuracy(row: harness.Row) -> float:
        return row["relative variance"] / _ACCURACY**2 * row["ms/run"] / 1e3

    def estimate(key: Array, problem: amsjax.Transition, n_runs: int) -> amsjax.Estimate:
        return amsjax.ams(key, problem, n_runs=n_runs, observables=case.observables)

    rows = [row("given", estimate(jax.random.key(0), case.problem, case.n_runs * n_keys))]
    for seed in range(n_keys):
        key = jax.random.key(seed)
        learned, seconds = harness.timed(amsjax.learn_coordinate, key, case.problem)
        rows.append(row(f"learned, key {seed}", estimate(key, learned, case.n_runs)))
        before, after = seconds_to_accuracy(rows[0]), seconds_to_accuracy(rows[-1])
        rows[-1] |= {
            "training s": seconds,
            "gain": before / after,
            "with training": before / (after + seconds),
        }
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=5, help="trainings of each (default 5)")
    parser.add_argument("--only", default="", help="only problems whose name holds this text")
    given = parser.parse_args()
    chosen = {name: case for name, case in cases().items() if given.only in name}
    harness.report({name: measure(name, case, given.keys) for name, case in chosen.items()})


if __name__ == "__main__":
    main()
