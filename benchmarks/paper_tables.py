"""Tables 1 and 2 of Bréhier et al. at the paper's six million runs.

Each entry has a checkpoint, so the command can be stopped and started again.
"""

import argparse
from pathlib import Path

import jax

import amsjax
from benchmarks import harness

EXACT = {8: 3.59659e-4, 24: 1.20315e-10}
# By (n_replicas, k), for each β: the paper's mean and the width of its 95% interval.
PAPER = {
    (10, 1): {8: (3.60e-4, 0.01e-4), 24: (1.20e-10, 0.3e-10)},
    (50, 1): {8: (3.596e-4, 0.004e-4), 24: (1.21e-10, 0.03e-10)},
    (50, 10): {8: (3.596e-4, 0.004e-4), 24: (1.21e-10, 0.03e-10)},
    (50, 20): {8: (3.597e-4, 0.006e-4), 24: (1.21e-10, 0.03e-10)},
    (100, 1): {8: (3.597e-4, 0.003e-4), 24: (1.205e-10, 0.01e-10)},
    (200, 1): {8: (3.597e-4, 0.002e-4), 24: (1.203e-10, 0.005e-10)},
}


def entry(beta: int, n: int, k: int, n_runs: int, folder: Path) -> harness.Row:
    path = folder / f"drift-beta{beta}-n{n}-k{k}.npz"
    key = jax.random.key(list(PAPER).index((n, k)) + 100 * beta)
    estimate = amsjax.ams(
        key, amsjax.models.drift(beta), n_replicas=n, k=k, n_runs=n_runs, checkpoint=path
    )
    low, high = estimate.interval(0.95)
    return {
        "β": beta,
        "replicas": n,
        "k": k,
        "runs": n_runs,
        "ours": f"{estimate.probability:.4e}",
        "95% interval": f"{low:.4e} to {high:.4e}",
        "paper": f"{PAPER[n, k][beta][0]:g} ± {PAPER[n, k][beta][1] / 2:g}",
        "exact": f"{EXACT[beta]:.4e}",
        "errors from exact": (estimate.probability - EXACT[beta]) / estimate.std_error,
        "warnings": len(estimate.warnings),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=6_000_000)
    parser.add_argument("--all", action="store_true", help="every column, not only 100 replicas")
    parser.add_argument("--folder", type=Path, default=Path("checkpoints"))
    given = parser.parse_args()
    given.folder.mkdir(exist_ok=True)
    columns = PAPER if given.all else [(100, 1)]
    rows = [entry(beta, n, k, given.runs, given.folder) for beta in EXACT for n, k in columns]
    harness.report({"Tables 1 and 2": rows})


if __name__ == "__main__":
    main()
