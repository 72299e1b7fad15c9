"""What the notebooks share: their size, and tables that set our figures beside known ones."""

import math
import tempfile
from pathlib import Path
from typing import Any, TypeVar

from IPython.display import Markdown, display

import amsjax

T = TypeVar("T")

# Two figures agree if their intervals overlap at this level: a 95% interval would miss in one
# row of every twenty.
AGREEMENT_LEVEL = 0.999


class Size:
    """ "quick" takes minutes on two cores, "full" is the paper's own size, "tiny" only runs."""

    def __init__(self, name: str) -> None:
        if name not in ("tiny", "quick", "full"):
            raise ValueError(f'The size must be "tiny", "quick" or "full", not {name!r}.')
        self.name = name
        self._scratch = tempfile.TemporaryDirectory()

    def pick(self, tiny: T, quick: T, full: T) -> T:
        return {"tiny": tiny, "quick": quick, "full": full}[self.name]

    def options(self, label: str) -> dict[str, Any]:
        """Keyword arguments for a method. At full size, each labelled call has a checkpoint."""
        if self.name == "quick":
            return {"progress": False}
        if self.name == "tiny":  # so that CI tries what the full size relies on
            return {"progress": False, "checkpoint": Path(self._scratch.name, f"{label}.npz")}
        Path("checkpoints").mkdir(exist_ok=True)
        return {"checkpoint": Path("checkpoints", f"{label}.npz")}


def versus(
    estimate: amsjax.Estimate, paper: float | None, exact: float | None, paper_error: float = 0.0
) -> dict[str, Any]:
    """Table cells for an estimate. `paper_error` is half the paper's interval, or its rounding."""
    low, high = estimate.interval(AGREEMENT_LEVEL)
    verdicts = [
        f"{name}: {'yes' if low - slack <= value <= high + slack else '**no**'}"
        for name, value, slack in (("paper", paper, 1.68 * paper_error), ("exact", exact, 0.0))
        if value is not None
    ]
    return {
        "ours": estimate.probability,
        "95% interval": "{:.4g} to {:.4g}".format(*estimate.interval(0.95)),
        "paper": paper,
        "exact": exact,
        "agrees with": ", ".join(verdicts) + (" (warned)" if estimate.warnings else ""),
    }


def agrees(value: float, std_error: float, known: float) -> str:
    """The same verdict for any figure with a standard error."""
    return "yes" if abs(value - known) <= 3.29 * std_error else "**no**"


def table(rows: list[dict[str, Any]]) -> None:
    """Show rows of cells. A column that is empty throughout is left out."""
    names = [name for name in rows[0] if any(row.get(name) is not None for row in rows)]
    lines = [names, ["---"] * len(names), *([_cell(row.get(n)) for n in names] for row in rows)]
    display(Markdown("\n".join("| " + " | ".join(line) + " |" for line in lines)))


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, float):
        return f"{value:.4g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
