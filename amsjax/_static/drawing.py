"""The figure of a design point, which `amsjax.plot` offers."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from amsjax._checks import whole_number
from amsjax._static.design import DesignPoint

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_importance(point: DesignPoint, ax: Axes, most: int, style: dict[str, Any]) -> Axes:
    if not isinstance(point, DesignPoint):
        raise TypeError(
            f"importance takes estimate.design_point(problem), not {type(point).__name__}."
        )
    rows, most = point.ranked(), whole_number("most", most)
    bars = {f"{name} = {value:.4g}": factor for name, value, factor in rows[:most]}
    if rest := rows[most:]:
        bars[f"{len(rest)} more"] = sum(factor for _, _, factor in rest)
    drawn = ax.barh(list(bars), list(bars.values()), **style)
    ax.bar_label(drawn, [f"{factor:.0%}" for factor in bars.values()], padding=3)
    ax.yaxis.set_inverted(True)
    ax.margins(x=0.12)
    title = f"β = {point.reliability_index:.3g}, with {point.share:.0%} of the failures behind it"
    ax.set(xlabel="importance factor", title=title)
    return ax
