"""How often the 95% interval of 1,000 runs covers the exact value, and how often it is warned of.

The exact values solve the integral equation of the discrete chain by quadrature.
"""

import argparse
from typing import NamedTuple

import jax
import numpy as np

import amsjax
from amsjax import models
from benchmarks import harness


class Case(NamedTuple):
    problem: amsjax.Transition
    n_replicas: int
    exact: float
    repeats: int = 50


def cases() -> dict[str, Case]:
    return {
        **{
            f"bi-channel, {name}": Case(models.bichannel(8.67, name), 100, 1.674e-9)
            for name in ("from_a", "to_b", "abscissa")
        },
        "Allen-Cahn, γ = 0.1, β = 80, abscissa": Case(
            models.allen_cahn(80, 0.1, "abscissa"), 100, 7.905e-9
        ),
        "drift, β = 24": Case(models.drift(24), 10, 1.20315e-10),
        "drift, β = 8": Case(models.drift(8), 100, 3.59659e-4, repeats=400),
        "Allen-Cahn, γ = 1, β = 40": Case(models.allen_cahn(40), 100, 1.59140e-5, repeats=1000),
    }


def calibrate(name: str, case: Case, repeats: int, n_runs: int = 1000) -> harness.Row:
    # One call keeps every lane busy. Its runs are independent, so any block of them is a repeat.
    whole = amsjax.ams(
        jax.random.key(0), case.problem, n_replicas=case.n_replicas, n_runs=repeats * n_runs
    )
    blocks = [
        jax.tree.map(lambda c, i=i: c[i * n_runs : (i + 1) * n_runs], whole) for i in range(repeats)
    ]
    return judged(name, case, blocks)


def judged(name: str, case: Case, blocks: list[amsjax.Estimate]) -> harness.Row:
    low, high = np.transpose([block.interval(0.95) for block in blocks])
    covers = (low <= case.exact) & (case.exact <= high)
    warns = np.array([bool(block.warnings) for block in blocks])
    return {
        "case": name,
        "replicas": case.n_replicas,
        "repeats": len(blocks),
        "median / exact": float(np.median([block.probability for block in blocks]) / case.exact),
        "covers": float(covers.mean()),
        "warns": float(warns.mean()),
        "covers or warns": float((covers | warns).mean()),
    }


def calibrate_single_runs(name: str, case: Case, repeats: int) -> harness.Row:
    """Each repeat is one run of 1,000 replicas, with the error bar of its genealogy."""
    singles = [
        amsjax.ams(key, case.problem, n_replicas=1000, n_runs=1, lanes=1)
        for key in jax.random.split(jax.random.key(0), repeats)
    ]
    return judged(name, case._replace(n_replicas=1000), singles)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, help="of each case (default 50, more if easy)")
    parser.add_argument("--only", default="", help="only cases whose name holds this text")
    parser.add_argument("--single", action="store_true", help="single runs of 1,000 replicas")
    arguments = parser.parse_args()
    chosen = {name: case for name, case in cases().items() if arguments.only in name}
    measure = calibrate_single_runs if arguments.single else calibrate
    rows = [measure(name, case, arguments.repeats or case.repeats) for name, case in chosen.items()]
    harness.report({"calibration": rows})


if __name__ == "__main__":
    main()
