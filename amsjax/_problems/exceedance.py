"""The problem of a score of random inputs passing a threshold."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from amsjax import _checks
from amsjax._problems.inputs import Sampler, StandardNormal, Tabulated
from amsjax._problems.pytrees import numbers_as_leaves, set_checked


@numbers_as_leaves
@dataclasses.dataclass(frozen=True)
class Exceedance:
    """The event score(X) > threshold, for random inputs X.

    A limit state that fails where g(x) < 0 is `Exceedance(lambda x: -g(x), inputs, 0.0)`.

    Attributes:
        score: A scalar function of the inputs. It may have steps and plateaus.
        inputs: Their law: a `StandardNormal`, an `Independent`, a `Correlated` or a `Sampler`.
        threshold: The level to exceed. Only `quantile` does without one.
        inclusive: Whether the event is score(X) ≥ threshold instead.
    """

    score: Callable[..., Any]
    inputs: StandardNormal | Tabulated | Sampler
    threshold: Any = None
    inclusive: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        _checks.function("score", self.score)
        if not isinstance(self.inputs, StandardNormal | Tabulated | Sampler):
            raise TypeError(
                "inputs must be StandardNormal(dim), Independent([distributions]), "
                "Correlated([marginals], correlation) or "
                f"Sampler(sample, move), not {type(self.inputs).__name__}."
            )
        if self.threshold is not None:
            set_checked(self, _checks.finite_number, "threshold")
        if not isinstance(self.inclusive, bool | np.bool_ | jax.Array):
            raise TypeError(f"inclusive must be True or False, not {self.inclusive!r}.")
