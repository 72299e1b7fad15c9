"""What the paths of a guided run have brought to B."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._estimates.expectations import Shapes, observable_columns
from amsjax._estimates.runs import Columns
from amsjax._xla.numerics import widen


class Takings(NamedTuple):
    """One row for each run. The sums are in units of its heaviest arrival."""

    arrivals: Array
    log_heaviest: Array
    weight: Array
    in_b: Any  # [run, entry]: the weighted sum of the observables
    in_a: Any  # their sum over the paths that were left alone and failed

    @classmethod
    def none(cls, slots: int, shapes: Shapes) -> "Takings":
        zeros, width = jnp.zeros(slots, float), sum(math.prod(shape) for _, shape in shapes)
        # One kernel takes no empty array.
        sums = jnp.zeros((slots, width), float) if width else None
        return cls(jnp.zeros(slots, jnp.int32), zeros - jnp.inf, zeros, sums, sums)

    def plus(self, arrived: Array, failed: Array, log_weight: Array, values: Any) -> "Takings":
        is_heavier = arrived & (log_weight > self.log_heaviest)
        ratio = jnp.exp(-jnp.abs(log_weight - self.log_heaviest))
        old = jnp.where(is_heavier, ratio, 1)
        new = jnp.where(is_heavier, 1, jnp.where(arrived, ratio, 0))
        takings = self._replace(
            arrivals=self.arrivals + arrived,
            log_heaviest=jnp.where(is_heavier, log_weight, self.log_heaviest),
            weight=old * self.weight + new,
        )
        if not values:
            return takings
        flat = jnp.concatenate([v.reshape(len(arrived), -1) for v in values], 1).astype(float)
        return takings._replace(
            in_b=old[:, None] * self.in_b + jnp.where(arrived[:, None], new[:, None] * flat, 0),
            in_a=self.in_a + jnp.where(failed[:, None], jnp.exp(log_weight)[:, None] * flat, 0),
        )

    @np.errstate(divide="ignore", invalid="ignore")
    def columns(self, status: Any, n_paths: Any, n_plain: int, shapes: Shapes) -> Columns:
        xp, weight = status.__array_namespace__(), widen(self.weight)
        log_heaviest = widen(self.log_heaviest) - xp.log(1.0 * xp.asarray(n_paths))
        log_probability = xp.where(status == 0, log_heaviest + xp.log(weight), math.nan)
        columns = {
            "log_probability": log_probability,
            "arrivals": widen(self.arrivals),
            "log_heaviest": log_heaviest,
        }
        if not shapes:
            return columns
        given_b = widen(self.in_b) / xp.maximum(weight, 1)[:, None]
        overall = given_b * xp.exp(log_probability)[:, None] + widen(self.in_a) / max(n_plain, 1)
        return columns | observable_columns(shapes, overall, given_b)
