"""Direct simulation as runs: each run is a batch of samples, of which some hit."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._checks import INT32_MAX, whole_number
from amsjax._estimates.runs import Columns
from amsjax._xla.numerics import widen

BATCH = 256
MOST_SAMPLES = BATCH * INT32_MAX


class Batches(NamedTuple):
    """A number of samples, as full batches and a rest, so that it need not fit 32 bits."""

    full: Any
    rest: Any

    @classmethod
    def of(cls, n_samples: int) -> "Batches":
        n_samples = whole_number("n_samples", n_samples, high=MOST_SAMPLES)
        return cls(*map(np.int32, divmod(n_samples, BATCH)))

    @property
    def n_runs(self) -> int:
        return int(self.full) + bool(self.rest)

    @property
    def cut_short(self) -> int | None:
        """The run that is less than a full batch, if there is one."""
        return int(self.full) if self.rest else None

    def size(self, run: Array) -> Array:
        """The samples in each of these runs."""
        return jnp.where(run < self.full, BATCH, self.rest)


def batch_columns(hits: Any, samples: Any, steps: Any, status: Any) -> Columns:
    """The per-run results of batches."""
    xp, hits, samples = hits.__array_namespace__(), widen(hits), widen(samples)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_probability = xp.where(status == 0, xp.log(hits / samples), math.nan)
    return {
        "log_probability": log_probability,
        "iterations": xp.zeros_like(hits),
        "resampled": xp.zeros_like(hits),
        "steps": steps,
        "status": status,
        "hits": hits,
        "samples": samples,
    }
