"""What the notebooks share: their size, and tables that set our figures beside known ones."""

import math
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

from IPython.display import Markdown, display

import amsjax

sys.path.append(str(Path(__file__).parent.parent))  # for `benchmarks`
from benchmarks.paper_tables import summary

T = TypeVar("T")

# A 95% interval would miss in one row of every twenty, so verdicts take a wider one.
AGREEMENT_LEVEL, _SIGMAS, WIDER = 0.999, 3.29, 3.29 / 1.96
RESOLUTION = 0.25  # a row agrees only if a difference of this share would have shown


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


def verdict(
    value: float,
    interval: Sequence[float],
    known: float,
    *,
    slack: float = 0.0,
    runs: int | None = None,
    warned: bool = False,
) -> str:
    """Whether a figure with this 99.9% interval agrees with one that is known to within `slack`."""
    low, high = interval
    if not math.isfinite(high - low):
        return "inconclusive: no error bar"
    if not warned and not low - slack <= known <= high + slack:
        return "**no**"
    reach, room = max(high - value, value - low), RESOLUTION * abs(known) - slack
    if not warned and reach <= room:
        return "yes"
    if room <= 0:
        return "inconclusive: theirs is too wide"
    # What a heavy tail has hidden so far is at least one standard error.
    factor = (max(reach, _SIGMAS * (abs(value - known) - slack) * warned) / room) ** 2
    if factor <= 1:
        return "inconclusive: warned, though narrow enough"
    needed = f"{factor:.2g} times the" if runs is None else f"{factor * runs:.1e}"
    return f"inconclusive: {'warned, ' * warned}needs {needed} runs"


def agrees(value: float, std_error: float, known: float, source: Any = None) -> str:
    """The verdict on a figure with a standard error, which came from the estimate `source`."""
    interval = value - _SIGMAS * std_error, value + _SIGMAS * std_error
    return verdict(value, interval, known, **origin(source))


def origin(source: Any) -> dict[str, Any]:
    """What `verdict` needs to know of an estimate, or of its summary."""
    found = summary(source) if isinstance(source, amsjax.Estimate) else source
    return {"runs": found["runs"], "warned": bool(found["warnings"])} if found else {}


def versus(
    estimate: Any, paper: float | None, exact: float | None, paper_error: float = 0.0
) -> dict[str, Any]:
    """Cells for an estimate or its summary. `paper_error` is half of the paper's 95% interval."""
    found = summary(estimate) if isinstance(estimate, amsjax.Estimate) else estimate
    ours = found["value"], found["wide_interval"]
    return {
        "ours": found["value"],
        "95% interval": "{:.4g} to {:.4g}".format(*found["interval"]),
        "paper": paper,
        "agrees with it": paper
        and verdict(*ours, paper, slack=WIDER * paper_error, **origin(found)),
        "exact": exact,
        "agrees": exact and verdict(*ours, exact, **origin(found)),
    }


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
