"""The problem of reaching one set before another."""

import dataclasses
from collections.abc import Callable
from typing import Any

from amsjax import _checks
from amsjax._problems.dynamics import Dynamics
from amsjax._problems.pytrees import numbers_as_leaves, set_checked


@numbers_as_leaves
@dataclasses.dataclass(frozen=True)
class Transition:
    """The event that a Markov chain enters B before A (Bréhier §2.2).

    Attributes:
        dynamics: How the state moves, for example an `OverdampedLangevin` or a `MarkovChain`.
        start: The first state: an array, a pytree of arrays, or a function of a key that draws one.
        coordinate: A scalar function of the state that grows on the way to B. Any choice gives an
            unbiased estimate; the closer it is to the committor, the smaller the variance.
        in_a: Whether a state is in A, where a path fails.
        in_b: Whether a state is in B, where a path succeeds.
        z_max: The level at which splitting stops. B must lie inside {coordinate > z_max}.
    """

    dynamics: Dynamics
    start: Any
    coordinate: Callable[..., Any]
    in_a: Callable[..., Any]
    in_b: Callable[..., Any]
    z_max: Any

    def __post_init__(self) -> None:
        if not isinstance(self.dynamics, Dynamics):
            raise TypeError(
                "dynamics must be a MarkovChain, a Diffusion or a Langevin dynamics, not "
                f"{type(self.dynamics).__name__}. Wrap a step function in MarkovChain(step)."
            )
        for name in ("coordinate", "in_a", "in_b"):
            _checks.function(name, getattr(self, name))
        set_checked(self, _checks.finite_number, "z_max")
