"""How the time and the memory of `ams` grow with cores, runs and replicas."""

import argparse
import statistics

import jax

import amsjax
from amsjax import models
from benchmarks import harness


def _seconds(problem: amsjax.Transition, **settings: int) -> float:
    return harness.timed(amsjax.ams, jax.random.key(0), problem, **settings)[1]


def two_cores(model: str, n_runs: int) -> harness.Row:
    problem = getattr(models, model)()
    _seconds(problem, n_runs=2)
    gains = [
        _seconds(problem, n_runs=n_runs, threads=1) / _seconds(problem, n_runs=n_runs, threads=2)
        for _ in range(3)
    ]
    return {"model": model, "runs": n_runs, "two cores over one": statistics.median(gains)}


def many_runs(n_runs: int) -> harness.Row:
    _seconds(models.drift(), n_runs=2)
    seconds = _seconds(models.drift(), n_runs=n_runs)
    return {"runs": n_runs, "seconds": seconds, "peak MB": harness.peak_megabytes()}


def many_replicas(n_replicas: int, n_runs: int) -> harness.Row:
    estimate = amsjax.ams(jax.random.key(0), models.drift(), n_replicas=n_replicas, n_runs=n_runs)
    nanoseconds = 1e9 * estimate.cost.seconds / estimate.runs.iterations.sum()
    return {"replicas": n_replicas, "runs": n_runs, "ns per iteration": float(nanoseconds)}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    by_cores = [("drift", 30_000), ("allen_cahn", 5000)]
    by_replicas = [(100, 12_800), (1000, 1280), (10_000, 128), (100_000, 16)]
    harness.report(
        {
            "cores": [harness.isolated(two_cores, *case, cores=2) for case in by_cores],
            "drift runs, all cores": [
                harness.isolated(many_runs, n, cores=None) for n in (100_000, 1_000_000)
            ],
            "drift replicas, k = 1, one core": [
                harness.isolated(many_replicas, *case) for case in by_replicas
            ],
        }
    )


if __name__ == "__main__":
    main()
