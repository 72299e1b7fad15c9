"""Estimates made from given values, without running anything."""

import numpy as np

from amsjax._estimates.estimate import Estimate, Settings
from amsjax._estimates.runs import COMMON_COLUMNS, Runs


def estimate_of(values, shift=0.0, **more_columns):
    with np.errstate(divide="ignore"):
        logs = np.log(np.asarray(values, float)) + shift
    columns = dict.fromkeys(COMMON_COLUMNS, np.zeros(logs.shape, int))
    runs = Runs(
        columns | {"log_probability": logs, "steps": np.ones(logs.shape, int)} | more_columns
    )
    return Estimate(runs, "ams", Settings(n_replicas=100, k=1))
