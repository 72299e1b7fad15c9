"""Fixed levels: their speed beside `ams`, proposed levels beside even ones, and single runs.

Only the first table holds times. The methods take turns, and each figure there is a median.
"""

import argparse
import functools
import math
import statistics

import jax
import jax.numpy as jnp
import numpy as np

import amsjax
from amsjax import models, theory
from benchmarks import harness

WELL_PROBABILITY = 1.28229e-7  # by quadrature


def double_well() -> amsjax.Transition:
    return amsjax.Transition(
        dynamics=amsjax.OverdampedLangevin(lambda x: (x[0] ** 2 - 1) ** 2, beta=15.0, dt=0.01),
        start=jnp.array([-0.9]),
        coordinate=lambda x: x[0],
        in_a=lambda x: x[0] < -1.0,
        in_b=lambda x: x[0] > 1.0,
        z_max=1.0,
    )


def speed(repeats: int, n_paths: int) -> list[harness.Row]:
    """Steps per second on Allen–Cahn, with many small runs and with one large run."""
    problem = models.allen_cahn()
    levels, factors = amsjax.pilot(jax.random.key(0), problem).propose()
    splitting = functools.partial(amsjax.fixed_splitting, levels=levels, factors=factors)
    effort = functools.partial(amsjax.fixed_effort, levels=levels)
    cases = [("ams", amsjax.ams, 100)] + [
        (name, method, n)
        for name, method in (("fixed_splitting", splitting), ("fixed_effort", effort))
        for n in (100, n_paths)
    ]
    rates: list[list[float]] = [[] for _ in cases]
    rows = []
    for turn in range(repeats + 1):  # the first compiles
        rows.clear()
        for (name, method, n), seen in zip(cases, rates, strict=True):
            settings = {"n_replicas": n, "n_runs": n_paths // n, "threads": 1}
            estimate, seconds = harness.timed(method, jax.random.key(turn), problem, **settings)
            steps = int(estimate.runs.steps.sum())
            seen.append(steps / seconds)
            occupancy = steps / estimate.cost.lane_steps
            rows.append({"method": name, "replicas": n, "occupancy": occupancy})
    for row, seen in zip(rows, rates, strict=True):
        row["steps/s"] = statistics.median(seen[1:])
        row["times ams"] = float(np.median(np.divide(seen, rates[0])[1:]))
    return rows


def efficiency(method: str, n_even_levels: int | None, n_runs: int) -> harness.Row:
    """Relative variance × steps on the double well: the steps needed for an error of 100%.

    Even levels get the best factors for them, from a pilot ten times as large as the default.
    """
    key, problem = jax.random.key(0), double_well()
    if n_even_levels is None:
        levels, factors = amsjax.pilot(key, problem).propose()
    else:
        levels = np.linspace(-0.9, 1.0, n_even_levels + 2)[1:-1]
        pilot = amsjax.pilot(key, problem, levels=levels, n_replicas=20_000)
        factors = theory.best_factors(pilot.operators, costs=pilot.costs)
    settings = {"factors": factors} if method == "fixed_splitting" else {}
    estimate = getattr(amsjax, method)(
        key, problem, levels=levels, n_replicas=1000, n_runs=n_runs, **settings
    )
    work = _squared_errors(estimate) * estimate.runs.steps.mean()
    return {
        "method": method,
        "design": "proposed" if n_even_levels is None else "even",
        "levels": len(levels),
        "variance × steps": float(work.mean()),
        "±": float(work.std() / math.sqrt(n_runs)),
    }


def single_runs(n_replicas: int, n_runs: int) -> harness.Row:
    """Each multinomial run's own error bar on the double well, beside the spread of all."""
    key, problem = jax.random.key(0), double_well()
    levels = amsjax.pilot(key, problem).propose().levels
    estimate = amsjax.fixed_effort(
        key, problem, levels=levels, n_replicas=n_replicas, resampling="multinomial", n_runs=n_runs
    )
    ratios = np.exp(estimate.runs.log_probability) / WELL_PROBABILITY
    errors = _squared_errors(estimate)
    singles = [jax.tree.map(lambda c, i=i: c[i : i + 1], estimate) for i in range(n_runs)]
    low, high = np.transpose([single.interval(0.95) for single in singles])
    return {
        "replicas": n_replicas,
        "variance over runs": float(errors.mean()),
        "±": float(errors.std() / math.sqrt(n_runs)),
        "mean from single runs": float((estimate.single_run_variance * ratios**2).mean()),
        "95% interval covers": float(((low < WELL_PROBABILITY) & (high > WELL_PROBABILITY)).mean()),
        "warned": float(np.mean([bool(single.warnings) for single in singles])),
    }


def _squared_errors(estimate: amsjax.Estimate) -> np.ndarray:
    return (np.exp(estimate.runs.log_probability) / WELL_PROBABILITY - 1) ** 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="turns of each (default 3)")
    parser.add_argument("--scale", type=float, default=1, help="times the runs")
    parser.add_argument("--only", choices=["speed", "design", "single"], help="only this table")
    arguments = parser.parse_args()
    n_runs = max(round(2000 * arguments.scale), 2)
    tables = {}
    if arguments.only in (None, "speed"):
        tables["speed on Allen–Cahn"] = harness.isolated(speed, arguments.repeats, 200 * n_runs)
    if arguments.only in (None, "design"):
        tables["levels on the double well"] = [
            efficiency(method, n_even_levels, n_runs)
            for method in ("fixed_splitting", "fixed_effort")
            for n_even_levels in (None, 13, 26, 52)
        ]
    if arguments.only in (None, "single"):
        tables["single runs"] = [single_runs(n, n_runs) for n in (30, 100, 500, 2000)]
    harness.report(tables)


if __name__ == "__main__":
    main()
