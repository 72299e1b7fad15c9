"""`ams` beside pyREVS on the drift model, with 100 replicas and k = 1, on one core each.

pyREVS is built for costly models, where its bookkeeping in Python is negligible. This is the
opposite case, and says nothing about those. It needs the extra `compare`, on Python 3.12 or
newer; pyREVS 1.1 fails on 3.12.1 and runs on 3.13.
"""

import argparse
import contextlib
import importlib.util
import math
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

import amsjax
from benchmarks import harness

BETA, LOW, HIGH = 8.0, 0.1, 1.9
SETTINGS = """
[sampler]
strategy = "ams"
[runtime]
loglevel = "ERROR"
[ams]
variant = "ams"
ntrajectories = 100
nsplititer = 100000
min_score = 0.0
[trajectory]
step_size = 0.1
targetscore = 1.0
[runner]
type = "asyncio"
nworkers = 1
"""

if importlib.util.find_spec("pyrevs"):
    from pyrevs.core import ForwardModelBaseClass
    from pyrevs.sampler import build_sampler

    class Drift(ForwardModelBaseClass):
        def _init_model(self, m_id: int, params: Any) -> None:
            self.x, self.rng = 1.0, np.random.default_rng()

        def _advance(
            self, step: int, time: float, dt: float, noise: float, need_end_state: bool
        ) -> float:
            self.x += -dt + math.sqrt(2 * dt / BETA) * noise
            return dt

        def get_current_state(self) -> float:
            return self.x

        def set_current_state(self, state: float) -> None:
            self.x = state

        def score(self) -> float:
            return (self.x - LOW) / (HIGH - LOW)

        def make_noise(self) -> float:
            return self.rng.standard_normal()


def one_pyrevs_run() -> float:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("input.toml").write_text(SETTINGS)
        sampler = build_sampler(Drift, [])
        sampler.run()
        return sampler.database.get_event_probability()


def measure(n_runs: int) -> list[harness.Row]:
    estimates, seconds = harness.timed(lambda: [one_pyrevs_run() for _ in range(n_runs)])
    problem, key = amsjax.models.drift(BETA), jax.random.key(0)
    amsjax.ams(key, problem, n_runs=2)
    ours, our_seconds = harness.timed(amsjax.ams, key, problem, n_runs=20_000, threads=1)
    results = {
        "pyREVS": (n_runs, float(np.mean(estimates)), n_runs / seconds),
        "amsjax": (ours.n_runs, ours.probability, ours.n_runs / our_seconds),
    }
    return [
        {
            "code": code,
            "runs": n,
            "mean": mean,
            "runs/s": rate,
            "times pyREVS": rate * seconds / n_runs,
        }
        for code, (n, mean, rate) in results.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1, help="of pyREVS, minutes each (default 1)")
    n_runs = parser.parse_args().runs
    if not importlib.util.find_spec("pyrevs"):
        raise SystemExit('pyREVS is missing. On Python 3.12 or newer: pip install ".[compare]"')
    harness.report({"drift beside pyREVS": harness.isolated(measure, n_runs)})


if __name__ == "__main__":
    main()
