"""The static methods beside OpenTURNS's SubsetSampling, one core each, on sum(u)/√d > 6.

Efficiency is 1/(relative variance × time) of one run: the inverse of the time that an error of
100% would take. The variance is taken about the exact value, so that a bias counts against it.
OpenTURNS is optional: pip install "amsjax[compare]".
"""

import argparse
import contextlib
import importlib.util
import math
import time

import jax
import numpy as np

import amsjax
from benchmarks import harness
from benchmarks.static_problems import linear

THRESHOLD = 6.0
OPENTURNS = "OpenTURNS SubsetSampling"
RUNS = {  # for each dimension
    OPENTURNS: {2: 250, 100: 40},
    "subset_simulation": {2: 800, 100: 100},
    "last_particle": {2: 250, 100: 50},
}


def summarise(dim: int, estimates: np.ndarray, evaluations: int, seconds: float) -> harness.Row:
    ratios = estimates / linear(dim, THRESHOLD).probability
    squares = (ratios - 1) ** 2
    return {
        "runs": len(ratios),
        "mean/exact": ratios.mean(),
        "relative variance": squares.mean(),
        "± %": round(100 * squares.std(ddof=1) / squares.mean() / math.sqrt(len(ratios))),
        "s/run": seconds / len(ratios),
        "evaluations/s": evaluations / seconds,
        "efficiency": len(ratios) / (squares.mean() * seconds),
    }


def measure_ours(name: str, dim: int, n_runs: int) -> harness.Row:
    method, problem = getattr(amsjax, name), linear(dim, THRESHOLD).problem
    first, first_seconds = harness.timed(method, jax.random.key(0), problem, n_runs=1)
    began = time.process_time()
    estimate = method(jax.random.key(1), problem, n_runs=n_runs, threads=1, progress=False)
    seconds = time.process_time() - began
    row = summarise(dim, np.exp(estimate.runs.log_probability), estimate.runs.steps.sum(), seconds)
    return row | {"compile s": first_seconds - first.cost.seconds}


def measure_openturns(dim: int, n_runs: int) -> harness.Row:
    """At its best: a symbolic function, evaluated in blocks, on one thread."""
    import openturns as ot

    ot.TBB.Disable()
    ot.RandomGenerator.SetSeed(1)
    names = [f"u{i}" for i in range(dim)]
    score = ot.SymbolicFunction(names, [f"({'+'.join(names)})/{math.sqrt(dim)!r}"])
    output = ot.CompositeRandomVector(score, ot.RandomVector(ot.Normal(dim)))
    event = ot.ThresholdEvent(output, ot.Greater(), THRESHOLD)
    estimates, seconds = [], 0.0
    for _ in range(n_runs):
        began = time.process_time()
        algorithm = ot.SubsetSampling(event)
        algorithm.setConditionalProbability(0.1)
        algorithm.setBlockSize(1000)
        algorithm.setMaximumOuterSampling(10)
        # Now and then its variance estimate is negative and it raises. That costs it nothing here.
        with contextlib.suppress(TypeError):
            algorithm.run()
            estimates.append(algorithm.getResult().getProbabilityEstimate())
            seconds += time.process_time() - began
    return summarise(dim, np.array(estimates), score.getEvaluationCallsNumber(), seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="times the runs (default 1)")
    scale = parser.parse_args().scale
    rows = []
    for dim in (2, 100):
        runs = {name: max(round(scale * counts[dim]), 2) for name, counts in RUNS.items()}
        theirs, n_theirs = None, runs.pop(OPENTURNS)
        if importlib.util.find_spec("openturns"):
            theirs = harness.isolated(measure_openturns, dim, n_theirs)
            rows.append({"d": dim, "method": OPENTURNS} | theirs)
        for name, n_runs in runs.items():
            row = {"d": dim, "method": name} | harness.isolated(measure_ours, name, dim, n_runs)
            if theirs:
                row["times OpenTURNS"] = row["efficiency"] / theirs["efficiency"]
            rows.append(row)
    harness.report({"sum(u)/√d > 6, in CPU time": rows})


if __name__ == "__main__":
    main()
