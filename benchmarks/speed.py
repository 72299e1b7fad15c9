"""The speed of `ams` beside scalar C: one core, or one GPU, against one core.

The two take turns, and each ratio is the median over the turns. Times are of whole calls.
"""

import argparse
import statistics

import jax

import amsjax
from benchmarks import baseline, harness
from benchmarks.workloads import WORKLOADS


def measure(name: str, repeats: int, scale: float) -> harness.Row:
    work = WORKLOADS[name]
    n_runs = max(round(work.n_runs * scale), 2)
    problem = work.problem(work.beta)

    def call(seed: int, n_runs: int) -> tuple[amsjax.Estimate, float]:
        settings = {"n_replicas": work.n_replicas, "k": work.k, "n_runs": n_runs}
        return harness.timed(amsjax.ams, jax.random.key(seed), problem, threads=1, **settings)

    first, first_seconds = call(0, 2)  # a single run has a program of its own
    ours, theirs = [], []
    for seed in range(repeats):
        estimate, seconds = call(seed, n_runs)
        ours.append(n_runs / seconds)
        if baseline.COMPILER:
            c = baseline.run(work.c_model, work.beta, work.n_replicas, work.k, n_runs, seed)
            theirs.append(n_runs / c["seconds"])
    steps = int(estimate.runs.steps.sum())
    row = {
        "work": name,
        "runs": n_runs,
        "runs/s": statistics.median(ours),
        "steps/s": statistics.median(ours) * steps / n_runs,
        "occupancy": steps / estimate.cost.lane_steps,
        "compile s": first_seconds - first.cost.seconds,
        "peak MB": harness.peak_megabytes(),
    }
    if theirs:
        ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
        row |= {"C runs/s": statistics.median(theirs), "times C": statistics.median(ratios)}
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="turns of each (default 3)")
    parser.add_argument("--scale", type=float, default=1, help="times the runs; a GPU needs 100")
    parser.add_argument("--only", default="", help="only work whose name holds this text")
    arguments = parser.parse_args()
    names = [name for name in WORKLOADS if arguments.only in name]
    rows = [harness.isolated(measure, name, arguments.repeats, arguments.scale) for name in names]
    harness.report({"ams beside scalar C": rows})


if __name__ == "__main__":
    main()
