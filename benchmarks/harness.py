"""What the benchmarks share: fresh processes on given cores, memory readings and tables."""

import concurrent.futures
import json
import multiprocessing
import os
import platform
import resource
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax

from amsjax._driver.machine import core_count

Row = dict[str, Any]


def isolated(function: Callable[..., Any], *arguments: Any, cores: int | None = 1) -> Any:
    """Call a function in a new process, so that its compile time and peak memory are its own."""
    if cores and cores > (usable := core_count()):
        raise SystemExit(
            f"This measurement needs {cores} cores, and the process may use {usable}. "
            "Widen its affinity, or ask the scheduler for more."
        )
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, _pin, (cores,)) as process:
        return process.submit(function, *arguments).result()


def _pin(cores: int | None) -> None:
    if cores and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])


def timed(function: Callable[..., Any], *arguments: Any, **settings: Any) -> tuple[Any, float]:
    """The result of a call and its wall time."""
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **settings))
    return result, time.perf_counter() - began


def peak_megabytes() -> float:
    """The peak memory of the accelerator if there is one, or else of this process."""
    if statistics := jax.local_devices()[0].memory_stats():
        return statistics["peak_bytes_in_use"] / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def machine() -> Row:
    return {
        "python": platform.python_version(),
        "jax": jax.__version__,
        "device": jax.local_devices()[0].device_kind,
    }


def report(tables: Mapping[str, Sequence[Row]]) -> None:
    """Print each table in Markdown, and then all of them as one line of JSON."""
    where = isolated(machine)
    print(", ".join(f"{name} {value}" for name, value in where.items()))
    for title, rows in tables.items():
        names = list(dict.fromkeys(name for row in rows for name in row))
        cells = [names, *([_cell(row.get(name)) for name in names] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        print(f"\n{title}\n")
        for line in cells:
            print("| " + " | ".join(map(str.ljust, line, widths)) + " |")
    print("\n" + json.dumps({"machine": where, **tables}))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)
