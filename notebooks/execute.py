"""Run notebooks from top to bottom: `python -m notebooks.execute [NAME ...]`."""

import argparse
import concurrent.futures
import os
import time
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).parent


def execute(path: Path, save: bool) -> None:
    began, notebook = time.perf_counter(), nbformat.read(path, as_version=4)
    client = nbclient.NotebookClient(notebook, timeout=None, record_timing=False)
    client.execute(cwd=FOLDER)
    if save:
        nbformat.write(notebook, path)
    print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default, all")
    parser.add_argument("--size", choices=["tiny", "quick", "full"], default="quick")
    parser.add_argument("--save", action="store_true", help="keep the outputs in the notebooks")
    given = parser.parse_args()
    os.environ["AMSJAX_NOTEBOOK_SIZE"] = given.size
    paths = [FOLDER / f"{name}.ipynb" for name in given.names] or sorted(FOLDER.glob("*.ipynb"))
    # A tiny run is mostly compiling, on one core. Any other uses all cores, and reports times.
    with concurrent.futures.ProcessPoolExecutor(2 if given.size == "tiny" else 1) as processes:
        list(processes.map(execute, paths, [given.save] * len(paths)))


if __name__ == "__main__":
    main()
