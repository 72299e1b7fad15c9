"""The one-page summary that `--plot` draws."""

import argparse
import importlib.util
import textwrap
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import amsjax
from amsjax import plot
from amsjax._estimates.storage import check_writable
from amsjax._lanes.rules import depends_on_time
from amsjax._lanes.setup import levels_from_start
from amsjax._problems.calling import extra_parameters
from amsjax._rates.return_times import ReturnTimes

_FORMATS = (".png", ".pdf", ".svg", ".jpg")
_REPLICAS_FOR_PATHS = 10_000  # over all the runs that are made again to get paths
_PATH_BYTES = 10**8
_PATH_STEPS = 10**7


class Job(NamedTuple):
    """What it takes to make a result's runs again."""

    key: Any
    problem: Any
    max_steps: int


def add_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plot", metavar="FILE", help="draw a one-page summary (.png, .pdf, .svg)")


def check(path: str | None) -> None:
    """Refuse before the runs what would fail after them."""
    if path is None:
        return
    check_writable("--plot", path)
    if Path(path).suffix.lower() not in _FORMATS:
        raise ValueError(f"--plot must end in one of {', '.join(_FORMATS)}; not {path}.")
    if importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib: pip install matplotlib")


def write(
    path: str, title: str, estimate: amsjax.Estimate, text: str, job: Job | None = None
) -> None:
    from matplotlib.figure import Figure

    has_paths = (
        job is not None and estimate.method == "ams" and estimate.settings.get("replay", True)
    )
    has_paths &= not estimate.observables  # not for a mean time
    lines = [
        piece
        for line in text.splitlines()
        for piece in textwrap.wrap(line, 115, subsequent_indent=" " * 14)
    ]
    heights = [0.2 * len(lines), 3.4, 3.4][: 2 + has_paths]
    figure = Figure(figsize=(10, sum(heights) + 0.6), layout="constrained")
    figure.suptitle(title, x=0.01, ha="left", fontweight="bold")
    header, *rows = figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat
    header.text(0.01, 0.95, "\n".join(lines), family="monospace", size=9, va="top")
    _draw_runs(rows[0], estimate)
    if job is not None and has_paths:
        _draw_paths(rows[1].subplots(1, 2), estimate, *job)
    figure.savefig(path, dpi=120)


def _draw_runs(figure: Any, estimate: amsjax.Estimate) -> None:
    if isinstance(estimate, ReturnTimes):
        plot.return_times(estimate, figure.subplots()).set_title("With the 95% interval")
    elif estimate.method == "quantile":
        ax, found = figure.subplots(), amsjax.Quantile(estimate)
        ax.ecdf(found._of_each_run)
        ax.axvspan(*np.clip(found.interval(), *ax.get_xlim()), alpha=0.2)
        ax.set(title="The runs, and the 95% interval", xlabel="quantile", ylabel="share below")
    else:
        axes = figure.subplots(1, 2 + ("log_curve" in estimate.runs))
        plot.running_mean(estimate, axes[0]).set_title("Mean and 95% interval")
        plot.distribution(estimate, axes[1]).set_title("The runs")
        for ax in axes[2:]:
            plot.curve(estimate, ax).set_title("Levels")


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
