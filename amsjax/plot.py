"""Figures of results. They need matplotlib, which the extra `plot` installs.

Each function draws on the Axes `ax`, or on a new one, and returns it. Further keywords, such as
`label` or `color`, style its main line.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from amsjax._checks import whole_number
from amsjax._estimates.estimate import Estimate
from amsjax._rates.return_times import ReturnTimes
from amsjax._reactive import Paths
from amsjax._static.design import DesignPoint

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["curve", "distribution", "importance", "reactive_paths", "return_times", "running_mean"]

_POINTS = 120
_LN10 = math.log(10)


def running_mean(
    estimate: Estimate, ax: Axes | None = None, *, exact: float | None = None, **style: Any
) -> Axes:
    """The estimate and its 95% interval as runs are added. Jumps betray a heavy tail."""
    ax = _axes(ax)
    first = max(min(10, estimate.n_runs // 2), estimate.n_runs // 1000, 1)
    counts = np.unique(np.geomspace(first, estimate.n_runs, _POINTS).round().astype(int))
    prefixes = [jax.tree.map(lambda column, n=n: column[:n], estimate) for n in counts]
    means = np.array([prefix.probability for prefix in prefixes])
    _line_with_band(ax, counts, means, np.transpose([p.interval() for p in prefixes]), style)
    _mark_exact(ax.axhline, exact)
    ax.set(xscale="log", xlabel="runs", ylabel="probability")
    # The first intervals are very wide, and would flatten all the rest.
    late = np.concatenate([np.array(line.get_ydata())[-_POINTS // 2 :] for line in ax.lines])
    if (top := late.max()) > 0:
        margin = max(top - late.min(), 3 * np.diff(prefixes[-1].interval()).item(), 0.05 * top)
        ax.set_ylim(max(late.min() - margin, 0), top + min(margin, top))
    return _with_legend(ax)


def distribution(
    estimate: Estimate, ax: Axes | None = None, *, exact: float | None = None, **style: Any
) -> Axes:
    """A histogram of the runs' estimates, and of the share of the mean that each bin carries."""
    ax = _axes(ax)
    logs = np.asarray(estimate.runs.log_probability, float)
    logs = logs[np.isfinite(logs)]
    if len(logs):
        edges = np.histogram_bin_edges(logs / _LN10, min(max(round(len(logs) ** 0.5), 5), 50))
        shares = np.exp(logs - estimate.log_probability) / estimate.n_runs
        runs, carried = (np.histogram(logs / _LN10, edges, weights=w)[0] for w in (None, shares))
        style = {"label": "of the runs", "fill": True, "alpha": 0.4, **style}
        bars = ax.stairs(runs / estimate.n_runs, edges, **style)
        ax.stairs(carried, edges, color=bars.get_facecolor(), alpha=1, label="of the mean")
    _mark_exact(ax.axvline, exact and math.log10(exact))
    zeros = 1 - len(logs) / estimate.n_runs
    note = f" ({zeros:.1%} gave 0)" if zeros else ""
    ax.set(xlabel=f"log₁₀ of a run's estimate{note}", ylabel="share")
    return _with_legend(ax)


def importance(design_point: Any, ax: Axes | None = None, *, most: int = 15, **style: Any) -> Axes:
    """The importance factors of `estimate.design_point(problem)`, for the `most` largest."""
    if not isinstance(design_point, DesignPoint):
        raise TypeError(
            f"importance takes estimate.design_point(problem), not {type(design_point).__name__}."
        )
    ax, rows, most = _axes(ax), design_point.ranked(), whole_number("most", most)
    bars = {f"{name} = {value:.4g}": factor for name, value, factor in rows[:most]}
    if rest := rows[most:]:
        bars[f"{len(rest)} more"] = sum(factor for _, _, factor in rest)
    drawn = ax.barh(list(bars), list(bars.values()), **style)
    ax.bar_label(drawn, [f"{factor:.0%}" for factor in bars.values()], padding=3)
    ax.yaxis.set_inverted(True)
    ax.margins(x=0.12)
    index, share = design_point.reliability_index, design_point.share
    ax.set(xlabel="importance factor")
    ax.set_title(f"β = {index:.3g}, with {share:.0%} of the failures behind it")
    return ax


def curve(estimate: Estimate, ax: Axes | None = None, **style: Any) -> Axes:
    """The probability of passing each level, with its 95% interval."""
    ax, points = _axes(ax), estimate.curve
    seen = points.probability > 0
    band = np.array(points.interval())[:, seen]
    _line_with_band(ax, points.levels[seen], points.probability[seen], band, style)
    ax.set(yscale="log", xlabel="level", ylabel="probability of passing it")
    return _with_legend(ax)


def return_times(times: ReturnTimes, ax: Axes | None = None, **style: Any) -> Axes:
    """The return time of each level with its 95% interval, beside the block estimators."""
    ax = _axes(ax)
    band = np.array(times.return_time_interval())
    _line_with_band(ax, times.levels, times.return_time, band, {"label": "AMS"} | style)
    if "blocks" in times.runs:
        ax.plot(times.levels, times.block, "+", label="blocks")
        ax.plot(times.levels, times.modified_block, "o", fillstyle="none", label="modified blocks")
    ax.set(yscale="log", xlabel="level", ylabel="return time")
    return _with_legend(ax)


def reactive_paths(
    paths: Paths,
    ax: Axes | None = None,
    *,
    potential: Callable[..., Any] | None = None,
    project: Callable[..., Any] | None = None,
    n_paths: int = 20,
    **style: Any,
) -> Axes:
    """Paths drawn according to their weights: in the plane, or a single number against the step.

    For a `JumpProcess`, a single number is drawn against time.

    Args:
        potential: A function of a point of the plane, whose contours go under the paths.
        project: A JAX function from a state to the one or two numbers to draw. By default, the
            state's first two entries.
        n_paths: The most paths to draw.
    """
    ax = _axes(ax)
    tracks = []
    for i in _evenly_by_weight(paths, n_paths):
        states = paths.states[i] if project is None else _projected(project, paths.states[i])
        leaves = [np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(states)]
        track = np.concatenate(leaves, axis=1)[:, :2]
        if track.shape[1] == 1 and paths.times is not None:
            track = np.column_stack([np.repeat(paths.times[i], 2)[1:], np.repeat(track, 2)[:-1]])
            ax.set(xlabel="time", ylabel="state")
            potential = None
        elif track.shape[1] == 1:
            steps = np.minimum(np.arange(len(track)) * paths.stride, paths.steps[i])
            track = np.column_stack([steps, track])
            ax.set(xlabel="step", ylabel="state")
            potential = None
        else:
            ax.set(xlabel="x", ylabel="y")
        tracks.append(track)
    style = {"color": "C3", "linewidth": 0.7, "alpha": 0.6, **style}
    for track in tracks:
        ax.plot(*track.T, **style)
    if potential is not None and tracks:
        _contours(ax, potential, np.concatenate(tracks))
    return _with_legend(ax)


def _projected(project: Callable[..., Any], states: Any) -> Any:
    """Padded to a power of two, or JAX would compile again for each length of path."""
    length = len(jax.tree.leaves(states)[0])
    rows = np.minimum(np.arange(1 << length.bit_length()), length - 1)
    values = jax.vmap(project)(jax.tree.map(lambda leaf: leaf[rows], states))
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:length], values)


def _evenly_by_weight(paths: Paths, count: int) -> list[int]:
    kept = np.setdiff1d(np.arange(len(paths)), paths.omitted)
    if len(kept) <= count:
        return kept.tolist()
    cumulative = np.cumsum(paths.weights[kept])
    marks = (np.arange(count) + 0.5) / count * cumulative[-1]
    return np.unique(kept[np.searchsorted(cumulative, marks)]).tolist()


def _contours(ax: Axes, potential: Callable[..., Any], points: np.ndarray) -> None:
    low, high = points.min(axis=0), points.max(axis=0)
    x, y = np.linspace(low - 0.15 * (high - low), high + 0.15 * (high - low), _POINTS).T
    grid = np.stack(np.meshgrid(x, y), axis=-1)
    energy = np.asarray(jax.vmap(jax.vmap(potential))(grid))
    # Steep walls would take all the contours.
    levels = np.linspace(np.nanmin(energy), np.nanquantile(energy, 0.9), 18)
    if levels[0] < levels[-1]:
        ax.contourf(x, y, energy, levels, cmap="Blues_r", extend="max", alpha=0.6, zorder=0)


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from None
    return pyplot.subplots(layout="constrained")[1]


def _line_with_band(ax: Axes, x: Any, y: Any, band: np.ndarray, style: dict[str, Any]) -> None:
    (line,) = ax.plot(x, y, **style)
    low, high = np.where(np.isfinite(band), band, np.nan)
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def _mark_exact(draw: Callable[..., Any], exact: float | None) -> None:
    if exact is not None:
        draw(exact, color="black", linestyle="--", linewidth=1, label="exact")


def _with_legend(ax: Axes) -> Axes:
    handles, labels = ax.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        ax.legend(entries.values(), entries.keys())
    return ax
