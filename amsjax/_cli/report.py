"""What a command prints of a result: its text, and the fields of its JSON."""

import argparse
import contextlib
import dataclasses
import json
import math
from typing import Any, NamedTuple

import jax
import numpy as np

import amsjax
from amsjax._cli import common
from amsjax._rates.mean_time import TransitionTime
from amsjax._rates.return_times import ReturnTimes

TIME = "time"  # the observable of a mean time by plain simulation


class Report(NamedTuple):
    text: str
    fields: dict[str, Any]

    def warned(self, notes: tuple[str, ...]) -> "Report":
        text = "\n".join([self.text, *(f"warning       {note}" for note in notes)])
        return Report(text, self.fields | {"warnings": [*self.fields["warnings"], *notes]})


def report_of(estimate: amsjax.Estimate) -> Report:
    text, own = _own_part(estimate)
    fields = {
        "probability": estimate.probability,
        "log_probability": estimate.log_probability,
        "std_error": estimate.std_error,
        "interval": estimate.interval(0.95),
        "n_runs": estimate.n_runs,
        "warnings": estimate.warnings,
        "diagnostics": dataclasses.asdict(estimate.diagnostics),
        "method": estimate.method,
        "settings": estimate.settings,
        "steps": int(estimate.runs.steps.sum()),
        "seconds": estimate.cost.seconds,
    }
    return Report(text, own | fields)


def deliver(arguments: argparse.Namespace, estimate: amsjax.Estimate, report: Report) -> None:
    """Print and save, so that neither is lost if the other fails."""
    if not common.speaks_for_the_job():
        return
    try:
        text = json.dumps(jax.tree.map(_plain, report.fields)) if arguments.json else report.text
        with contextlib.suppress(BrokenPipeError):  # a reader such as `head` has seen enough
            print(text, flush=True)
    finally:
        if arguments.output is not None:
            estimate.save(arguments.output)


def _own_part(estimate: amsjax.Estimate) -> Report:
    """The text, and the fields that only this method has."""
    if estimate.method == "quantile":
        found = amsjax.Quantile(estimate)
        return Report(str(found), {"quantile": found.value, "quantile_interval": found.interval()})
    if estimate.method == "count_models":
        count = amsjax.ModelCount(estimate)
        fields = {
            "count": count.count,
            "log10_count": count.log10_count,
            "count_interval": count.interval(),
            "log10_count_interval": count.log10_interval(),
            "n_variables": estimate.settings["n_variables"],
        }
        return Report(str(count), fields)
    if isinstance(estimate, ReturnTimes):
        fields = {
            name: getattr(estimate, name)
            for name in ("levels", "return_time", "return_time_std_error")
        }
        return Report(
            str(estimate), fields | {"return_time_interval": estimate.return_time_interval()}
        )
    if isinstance(estimate, TransitionTime):
        time = estimate.mean_time, estimate.mean_time_std_error, estimate.mean_time_interval()
        return Report(str(estimate), _mean_time(*time))
    if _is_plain_mean_time(estimate):
        mean = estimate.observables[TIME].overall
        low, high = mean.interval()
        text = (
            f"mean time     {mean.value:.5g} ± {mean.std_error:.2g} "
            f"(95% interval {low:.4g} to {high:.4g})\n"
            f"from {estimate.n_runs * estimate.settings['n_replicas']:,} plain paths"
        )
        return Report(text, _mean_time(mean.value, mean.std_error, (low, high)))
    return Report(str(estimate), {})


def _is_plain_mean_time(estimate: amsjax.Estimate) -> bool:
    """Every path arrived, and none was split."""
    runs, is_timed = (
        estimate.runs,
        estimate.method == "ams" and list(estimate.observables) == [TIME],
    )
    return is_timed and not runs.iterations.any() and not runs.log_probability.any()


def _mean_time(value: float, std_error: float, interval: Any) -> dict[str, Any]:
    return {"mean_time": value, "mean_time_std_error": std_error, "mean_time_interval": interval}


def _plain(value: Any) -> Any:
    """JSON has no arrays, no infinity and no NaN."""
    if isinstance(value, np.ndarray | np.generic):
        return jax.tree.map(_plain, value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
