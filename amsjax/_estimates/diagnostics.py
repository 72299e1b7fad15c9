"""Reasons to distrust an estimate, in plain sentences."""

import numpy as np

from amsjax._errors import Status
from amsjax._estimates.expectations import OVERALL
from amsjax._estimates.runs import Runs


def warnings(runs: Runs, has_error_bar: bool) -> tuple[str, ...]:
    """What a reader of the estimate should know."""
    if failed := np.count_nonzero(runs.status):
        name = Status(int(np.max(runs.status))).name
        return (
            f"{failed:,} runs failed with status {name}, so there is no estimate. "
            "Make the same call outside jax.jit and jax.vmap to see the cause.",
        )
    if np.isneginf(runs.log_probability).all():
        return ("No run reached the event, so the estimate is 0. Use more runs or more replicas.",)
    if not has_error_bar:
        return ("One run gives no error bar. Use more runs.",)
    return tuple(
        f"The observable {name.removeprefix(OVERALL)!r} is not finite on some paths, and so "
        "neither are its means. Make it defined on every path."
        for name in runs.keys()
        if name.startswith(OVERALL) and not np.isfinite(runs[name]).all()
    )
