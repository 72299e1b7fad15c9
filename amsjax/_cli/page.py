"""The one-page summary of `amsjax run --plot`."""

import importlib.util
import textwrap
from pathlib import Path
from typing import Any

import jax

import amsjax
from amsjax import plot
from amsjax._estimates.storage import check_writable
from amsjax._lanes.rules import depends_on_time
from amsjax._lanes.setup import levels_from_start
from amsjax._problems.calling import extra_parameters

_FORMATS = (".png", ".pdf", ".svg", ".jpg")
_REPLICAS_FOR_PATHS = 10_000  # over all the runs that are made again to get paths
_PATH_BYTES = 10**8
_PATH_STEPS = 10**7


def check(path: str) -> None:
    """Refuse before the runs what would fail after them."""
    check_writable("--plot", path)
    if Path(path).suffix.lower() not in _FORMATS:
        raise ValueError(f"--plot must end in one of {', '.join(_FORMATS)}; not {path}.")
    if importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib: pip install matplotlib")


def write(
    path: str, title: str, estimate: amsjax.Estimate, key: Any, problem: Any, max_steps: int
) -> None:
    from matplotlib.figure import Figure

    has_paths = isinstance(problem, amsjax.Transition) and estimate.settings.get("replay", True)
    has_paths &= estimate.method == "ams" and not estimate.observables  # not for a mean time
    lines = [
        piece
        for line in str(estimate).splitlines()
        for piece in textwrap.wrap(line, 115, subsequent_indent=" " * 14)
    ]
    heights = [0.2 * len(lines), 3.4, 3.4][: 2 + has_paths]
    figure = Figure(figsize=(10, sum(heights) + 0.6), layout="constrained")
    figure.suptitle(title, x=0.01, ha="left", fontweight="bold")
    header, *rows = figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat
    header.text(0.01, 0.95, "\n".join(lines), family="monospace", size=9, va="top")
    left, right = rows[0].subplots(1, 2)
    plot.running_mean(estimate, left).set_title("Mean and 95% interval")
    plot.distribution(estimate, right).set_title("The runs")
    if has_paths:
        _draw_paths(rows[1].subplots(1, 2), estimate, key, problem, max_steps)
    figure.savefig(path, dpi=120)


def _draw_paths(
    axes: Any, estimate: amsjax.Estimate, key: Any, problem: amsjax.Transition, max_steps: int
) -> None:
    """From the job's first runs, made again, so that the job itself is as without --plot."""
    n, k = estimate.settings["n_replicas"], estimate.settings["k"]
    steps_each = float(estimate.runs.steps.mean()) + 1
    n_runs = max(min(estimate.n_runs, _REPLICAS_FOR_PATHS // n, int(_PATH_STEPS / steps_each)), 1)
    paths = amsjax.reactive_paths(
        key,
        problem,
        n_replicas=n,
        k=k,
        n_runs=n_runs,
        levels=levels_from_start(problem),
        max_bytes=_PATH_BYTES,
        max_steps=max_steps,
        devices=jax.local_devices(),
    )
    plot.curve(paths.estimate, axes[0]).set_title(f"Levels, from the first {n_runs} runs")
    in_plane = len(paths) > 0 and getattr(paths.states[0], "shape", ())[1:] == (2,)
    if paths.times is not None and len(extra_parameters(problem.coordinate, 1)) == 0:
        plot.reactive_paths(paths, axes[1], project=problem.coordinate).set_ylabel("coordinate")
    elif depends_on_time(problem):
        plot.reactive_paths(paths, axes[1])
    elif in_plane:
        plot.reactive_paths(paths, axes[1], potential=getattr(problem.dynamics, "potential", None))
    else:
        plot.reactive_paths(paths, axes[1], project=problem.coordinate).set_ylabel("coordinate")
    axes[1].set_title("Reactive paths")
