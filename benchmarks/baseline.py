"""Building and running the scalar C program in baseline.c."""

import functools
import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

COMPILER = shutil.which(os.environ.get("CC", "cc"))


@functools.cache
def _build_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="amsjax-baseline-")


@functools.cache
def _executable(model: str) -> Path:
    source, target = Path(__file__).with_suffix(".c"), Path(_build_folder().name, model)
    flags = ["-O3", "-march=native", "-ffast-math", f"-DMODEL={model.upper()}"]
    subprocess.run([str(COMPILER), *flags, source, "-o", target, "-lm"], check=True)
    return target


def run(model: str, beta: float, n_replicas: int, k: int, n_runs: int, seed: int) -> dict:
    """The probability, its error, and the total iterations, steps and seconds."""
    command = [_executable(model), *map(str, (beta, n_replicas, k, n_runs, seed))]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
