"""The time before a command's first step, with an empty compile cache and then with its own."""

import argparse
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import harness

# The command, which leaves as the compiled loop is about to be called for the first time.
_UNTIL_THE_FIRST_STEP = """
import os, sys, time
from amsjax._cli.main import main
from amsjax._driver import threads

def leave(*_, **__):
    print(time.time(), file=sys.__stdout__, flush=True)
    os._exit(0)

threads.work = leave
main()
"""
_COMMANDS = ("run drift", "run bichannel", "run allen_cahn", "count formula.cnf")


def _random_formula(n_variables: int = 75, n_clauses: int = 325) -> str:
    """3-SAT of the size of SATLIB's uf75."""
    draw = random.Random(0)
    clauses = (
        " ".join(str(draw.choice((-v, v))) for v in draw.sample(range(1, n_variables + 1), 3))
        for _ in range(n_clauses)
    )
    return f"p cnf {n_variables} {n_clauses}\n" + "".join(f"{clause} 0\n" for clause in clauses)


def _seconds(command: str, folder: str) -> float:
    settings = {name: value for name, value in os.environ.items() if "_CACHE" not in name}
    settings.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    words = [str(Path(folder, w)) if w.endswith(".cnf") else w for w in command.split()]
    began = time.time()
    printed = subprocess.check_output(
        [sys.executable, "-c", _UNTIL_THE_FIRST_STEP, *words],
        env=settings | {"XDG_CACHE_HOME": folder},
    )
    return float(printed.split()[0]) - began


def first_and_second(command: str, repeats: int) -> harness.Row:
    pairs = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "formula.cnf").write_text(_random_formula())
            pairs.append((_seconds(command, folder), _seconds(command, folder)))
    return {
        "command": f"amsjax {command}",
        "first, s": statistics.median(first for first, _ in pairs),
        "second, s": statistics.median(second for _, second in pairs),
        "second over first": statistics.median(second / first for first, second in pairs),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="pairs of commands (default 3)")
    repeats = parser.parse_args().repeats
    rows = [harness.isolated(first_and_second, command, repeats) for command in _COMMANDS]
    harness.report({"before the first step, one core": rows})


if __name__ == "__main__":
    main()
