"""The tables of Bréhier et al. at the paper's numbers of runs, or at a fraction of them.

Each entry has a checkpoint, so the command can be stopped and started again. The notebook shows the
summaries that `--keep notebooks/summaries/brehier.json` writes.
"""

import argparse
import json
import math
import shlex
import subprocess
import sys
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import jax
import numpy as np

import amsjax
from amsjax import models
from benchmarks import harness

DRIFT_SIZES = (10, 1), (50, 1), (50, 10), (50, 20), (100, 1), (200, 1)  # replicas and k
EXACT_DRIFT = {8: 3.59659e-4, 24: 1.20315e-10}
EXACT_CHANNELS = {8.67: 1.674e-9, 9.33: 3.25e-10, 10: 6.21e-11}
EXACT_WELLS = {10: 2.75490e-2, 20: 2.06269e-3, 40: 1.59140e-5, 80: 1.02706e-9}
COORDINATES = "from_a", "to_b", "abscissa"
CHANNELS = {
    "upper": amsjax.Observable.at_first(lambda x: x[0] > 0, lambda x: x[1] > 0.5),
    "lower": amsjax.Observable.at_first(lambda x: x[0] > 0, lambda x: x[1] <= 0.5),
}
_RUNS, _SAMPLES = 6_000_000, 600_000_000
_RUNS_PER_LARGE_ONE = 6000  # Table 4 sets apart the largest 1,000 of six million


class Entry(NamedTuple):
    table: int  # Tables 5 and 6 share the runs of Table 4
    problem: amsjax.Transition
    exact: float
    settings: dict[str, Any]

    @property
    def papers_runs(self) -> int:
        return _SAMPLES if self.table == 7 else _RUNS

    def run(self, key: Any, n_runs: int, **options: Any) -> amsjax.Estimate:
        if self.table == 7:
            return amsjax.monte_carlo(key, self.problem, n_samples=n_runs, **options)
        return amsjax.ams(key, self.problem, n_runs=n_runs, **self.settings, **options)


def entries() -> dict[str, Entry]:
    found = {}
    for table, (beta, exact) in enumerate(EXACT_DRIFT.items(), 1):
        for n, k in DRIFT_SIZES:
            sizes = {"n_replicas": n, "k": k}
            found[f"drift-beta{beta}-n{n}-k{k}"] = Entry(table, models.drift(beta), exact, sizes)
    for beta, exact in EXACT_CHANNELS.items():
        for name in COORDINATES:
            watched = {} if name == "to_b" else {"observables": CHANNELS}
            problem = models.bichannel(beta, name)
            found[f"bichannel-beta{beta}-{name}"] = Entry(4, problem, exact, watched)
    for beta in 10, 20, 40:
        found[f"direct-beta{beta}"] = Entry(7, models.allen_cahn(beta), EXACT_WELLS[beta], {})
    return found


def summary(estimate: amsjax.Estimate) -> dict[str, Any]:
    """All that the tables show of an estimate."""
    runs, values = estimate.runs, np.exp(estimate.runs.log_probability)
    found = {
        "runs": int(runs.samples.sum()) if "samples" in runs else len(runs),
        "steps": int(runs.steps.sum()),
        "value": estimate.probability,
        "std_error": estimate.std_error,
        "interval": estimate.interval(0.95),
        "wide_interval": estimate.interval(0.999),
        "warnings": len(estimate.warnings),
    }
    if estimate.method == "ams" and len(values) > 1:
        ordered, few = np.sort(values), math.ceil(len(values) / _RUNS_PER_LARGE_ONE)
        found |= {"largest": ordered[-few:].mean(), "rest": ordered[:-few].mean()}
        found["tail_shape"] = estimate.diagnostics.tail_shape
    if estimate.observables.keys() == CHANNELS.keys():
        up, down = runs["given_b/upper"] > 0, runs["given_b/lower"] > 0
        kinds = {"upper": up & ~down, "mixed": up & down, "lower": down & ~up}
        found["kinds"] = {k: (int(own.sum()), values[own].sum()) for k, own in kinds.items()}
        means = {name: estimate.observables[name].with_b for name in CHANNELS}
        found["channels"] = {name: (mean.value, mean.std_error) for name, mean in means.items()}
    return found


def keep(path: Path, name: str, found: dict[str, Any]) -> None:
    """Enter a summary with its origin. Several commands may share the file."""
    git = "git", "describe", "--always", "--dirty", "--exclude=*"
    commit = subprocess.run(git, capture_output=True, text=True, cwd=Path(__file__).parent).stdout
    command = shlex.join(["python", "-m", "benchmarks.paper_tables", *sys.argv[1:]])
    path.parent.mkdir(exist_ok=True)
    with filelock.SoftFileLock(f"{path}.lock", timeout=60):
        kept = json.loads(path.read_text()) if path.exists() else {}
        kept[name] = found | {"command": command, "commit": commit.strip()}
        lines = [f"{json.dumps(name)}: {json.dumps(kept[name])}" for name in sorted(kept)]
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, help="of each entry (default: the paper's)")
    parser.add_argument("--tables", type=int, nargs="+", choices=[1, 2, 4, 7], default=[1, 2])
    parser.add_argument("--all", action="store_true", help="in Tables 1 and 2, every column")
    parser.add_argument("--only", default="", help="only entries whose name holds this text")
    parser.add_argument("--folder", type=Path, default=Path("checkpoints"))
    parser.add_argument("--keep", type=Path, metavar="FILE", help="enter the summaries there")
    given, rows = parser.parse_args(), []
    given.folder.mkdir(exist_ok=True)
    for name, entry in entries().items():
        is_usual = given.all or entry.table > 2 or name.endswith("n100-k1")
        if entry.table not in given.tables or given.only not in name or not is_usual:
            continue
        key, n_runs = _key(name, entry), given.runs or entry.papers_runs
        found = summary(entry.run(key, n_runs, checkpoint=given.folder / f"{name}.npz"))
        if given.keep:
            keep(given.keep, name, found)
        rows.append(
            {
                "entry": name,
                "runs": n_runs,
                "ours": f"{found['value']:.4e}",
                "95% interval": "{:.4e} to {:.4e}".format(*found["interval"]),
                "exact": f"{entry.exact:.4e}",
                "warnings": found["warnings"],
            }
        )
    harness.report({"Bréhier's tables": rows})


def _key(name: str, entry: Entry) -> jax.Array:
    if entry.table > 2:
        return jax.random.key(zlib.crc32(name.encode()) >> 1)
    # As in the checkpoints of earlier releases.
    column = DRIFT_SIZES.index((entry.settings["n_replicas"], entry.settings["k"]))
    return jax.random.key(column + 100 * list(EXACT_DRIFT)[entry.table - 1])


if __name__ == "__main__":
    main()
