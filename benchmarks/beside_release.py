"""The speed of `ams` over that of an earlier commit, on one core.

The two take turns, each in a process of its own, and a ratio is the median over the turns.
"""

import argparse
import contextlib
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks import harness

ROOT = Path(__file__).parent.parent
WORKS = ("bi-channel", "Allen-Cahn", "drift", "drift as a MarkovChain")
# For each name that it reads, it prints the runs a second of one call.
SERVER = """
import os, sys, time
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, amsjax
from benchmarks.workloads import WORKLOADS
for name in sys.stdin:
    work = WORKLOADS[name.strip()]
    problem, began = work.problem(work.beta), time.perf_counter()
    amsjax.ams(jax.random.key(0), problem, n_runs=work.n_runs, threads=1)
    print(work.n_runs / (time.perf_counter() - began), flush=True)
"""


@contextlib.contextmanager
def serving(folder: Path) -> Iterator[Callable[[str], float]]:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SERVER], cwd=folder, **pipes) as process:

        def speed(name: str) -> float:
            print(name, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield speed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="1acc449", help="to compare with (default 1acc449)")
    parser.add_argument("--repeats", type=int, default=5, help="turns of each (default 5)")
    parser.add_argument("--only", choices=["drift"], help="leave out the other models")
    arguments = parser.parse_args()
    works = [name for name in WORKS if (arguments.only or "") in name]
    turns: dict[str, list[tuple[float, float]]] = {name: [] for name in works}
    with tempfile.TemporaryDirectory() as folder:
        archive = f"{folder}/old.tar"
        subprocess.run(["git", "archive", "-o", archive, arguments.commit], cwd=ROOT, check=True)
        with tarfile.open(archive) as tar:
            tar.extractall(folder, filter="data")
        with serving(ROOT) as new, serving(Path(folder)) as old:
            for _ in range(arguments.repeats + 1):
                for name in works:
                    turns[name].append((new(name), old(name)))
    turns = {name: pairs[1:] for name, pairs in turns.items()}  # the first one compiles
    rows = [
        {
            "work": name,
            "runs/s": statistics.median(now for now, _ in pairs),
            "before": statistics.median(then for _, then in pairs),
            "ratio": statistics.median(now / then for now, then in pairs),
        }
        for name, pairs in turns.items()
    ]
    both = list(zip(turns["drift as a MarkovChain"], turns["drift"], strict=True))
    own = {
        when: statistics.median(chain[i] / built_in[i] for chain, built_in in both)
        for i, when in enumerate(("now", "before"))
    }
    harness.report({f"beside {arguments.commit}": rows, "a MarkovChain over the built-in": [own]})


if __name__ == "__main__":
    main()
