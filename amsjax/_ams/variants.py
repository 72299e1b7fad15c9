"""The places where AMS can be changed without biasing it, and three such changes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax import _checks
from amsjax._problems.pytrees import set_checked
from amsjax._xla.numerics import kth_lowest


class Variant:
    """Plain AMS. Override any of the three hooks.

    Attributes:
        weight: None, or a positive function of a survivor's first state above the level. The
            survivor's chance of being a parent is in proportion to this times its own weight, and
            the weights are corrected to match.
        max_rejections: How many times a child may draw its parent's crossing step again in order
            to land above the level. With 0 it copies that step.
    """

    weight: Callable[..., Any] | None = None
    max_rejections: int = 0

    def level(self, key: Array, levels: Array, k: int) -> Array:
        """The level at or below which replicas retire, given the maximum level of each.

        To keep the estimate unbiased, the result must not fall when a level rises, and must not
        change when a level above it rises. Order statistics, of all the replicas or of some
        chosen with `key`, are like that; a mean is not.
        """
        return kth_lowest(levels, k)


@dataclasses.dataclass(frozen=True)
class ResampledCrossing(Variant):
    """A child draws the crossing step afresh, so that it never ties with its parent (§3.5.1).

    With continuous noise, exactly k replicas then retire at each iteration and no run dies out.
    The start's own level is left out of a path's maximum, as every path would tie on it.

    The number of draws needed has a heavy tail. After `max_rejections` of them the child copies
    the parent's step, as in plain AMS: that may make a tie, and leaves the estimate unbiased.
    """

    max_rejections: int = 10_000

    def __post_init__(self) -> None:
        set_checked(self, _checks.whole_number, "max_rejections")


@dataclasses.dataclass(frozen=True)
class RandomSubset(Variant):
    """The level is the k-th lowest among `size` replicas drawn at each iteration (§3.5.2).

    One replica is drawn from each of `size` equal groups, which takes no sorting.
    """

    size: int

    def __post_init__(self) -> None:
        set_checked(self, _checks.whole_number, "size")

    def level(self, key: Array, levels: Array, k: int) -> Array:
        if not k <= self.size <= len(levels):
            raise ValueError(
                f"size must lie between k and n_replicas, {k} and {len(levels)}, not {self.size}."
            )
        edges = np.arange(self.size + 1) * len(levels) // self.size
        offsets = jax.random.bits(key, (self.size,), jnp.uint32) % np.diff(edges).astype(np.uint32)
        return kth_lowest(levels[edges[:-1] + offsets.astype(jnp.int32)], k)


@dataclasses.dataclass(frozen=True)
class AdditionalSelection(Variant):
    """Survivors have children in proportion to `weight(state)` (§3.5.3).

    Over the iterations, replicas where the function is ten times larger become about ten times as
    many and a tenth as heavy. Use it to favour a channel that the coordinate neglects.
    """

    weight: Callable[..., Any] = dataclasses.field()

    def __post_init__(self) -> None:
        _checks.function("weight", self.weight)
