"""The problem of reaching one set before another."""

import dataclasses
from collections.abc import Callable
from typing import Any

from amsjax import _checks
from amsjax._problems.calling import extra_parameters
from amsjax._problems.dynamics import Dynamics
from amsjax._problems.jumps import JumpProcess
from amsjax._problems.observables import Observable
from amsjax._problems.pytrees import numbers_as_leaves, set_checked

MOST_STEPS = 2_000_000_000


@numbers_as_leaves
@dataclasses.dataclass(frozen=True)
class Transition:
    """The event that a Markov chain enters B before A (Bréhier §2.2).

    Any function of the state, here or in the dynamics, may ask for more by naming a further
    parameter `t` (the time, steps × dt), `dt` or `memory`, as in `lambda x, t: x[0] - t`. For a
    `JumpProcess`, `t` is the model's time, and only an `Observable` has a `dt`: the last wait.

    Attributes:
        dynamics: How the state moves, for example an `OverdampedLangevin` or a `MarkovChain`.
        start: The first state: an array, a pytree of arrays, or a function of a key that draws one.
        coordinate: A scalar function of the state that grows on the way to B. Any choice gives an
            unbiased estimate; the closer it is to the committor, the smaller the variance. Only
            the methods that split by levels need it, and `z_max`.
        in_a: Whether a state is in A, where a path fails. With a horizon it may be left out, and
            also for a `JumpProcess`, whose paths fail in a state with no way out.
        in_b: Whether a state is in B, where a path succeeds. By default, coordinate > z_max.
        z_max: The level at which splitting stops. B must lie inside {coordinate > z_max}.
        horizon: The time at which a path that is not in B fails. It is rounded to whole steps of
            `dt`, if the dynamics have one.
        memory: An `Observable` of the path so far, for functions that depend on the path.
        valid: Whether a state is sound. One that is not is an error: a neighbour list that has
            overflowed, or a solver that has failed.
    """

    dynamics: Dynamics
    start: Any
    coordinate: Any = None
    in_a: Callable[..., Any] | None = None
    in_b: Callable[..., Any] | None = None
    z_max: Any = None
    horizon: Any = dataclasses.field(default=None, kw_only=True)
    memory: Observable | None = dataclasses.field(default=None, kw_only=True)
    valid: Callable[..., Any] | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.dynamics, Dynamics):
            raise TypeError(
                "dynamics must be a MarkovChain, a JumpProcess, a Diffusion or a Langevin "
                f"dynamics, not {type(self.dynamics).__name__}. Wrap a step function in "
                "MarkovChain(step)."
            )
        for name in ("coordinate", "in_a", "in_b", "valid"):
            if getattr(self, name) is not None:
                _checks.function(name, getattr(self, name))
        _checks.mind_units("start", self.start)
        if self.z_max is not None:
            set_checked(self, _checks.finite_number, "z_max")
            if self.coordinate is None:
                raise TypeError("z_max is a level of the coordinate. Give both, or neither.")
        elif self.in_b is None:
            raise TypeError(
                "Give in_b, or a coordinate and z_max: a level just below B, such as 19 for n ≥ 20."
            )
        if self.memory is not None and not isinstance(self.memory, Observable):
            raise TypeError(f"memory must be an Observable, not {type(self.memory).__name__}.")
        if isinstance(self.dynamics, JumpProcess):
            self._check_for_jumps(self.dynamics)
        elif self.horizon is not None:
            self._check_horizon()
        elif self.in_a is None:
            raise TypeError("Give in_a or a horizon, or no path would ever fail.")

    def _check_for_jumps(self, process: JumpProcess) -> None:
        object.__setattr__(self, "start", process._checked_start(self.start))
        if self.horizon is not None:
            set_checked(self, _checks.positive_number, "horizon")
        own = {name: getattr(self, name) for name in ("coordinate", "in_a", "in_b", "valid")}
        for name, function in (own | {"rates": process.rates}).items():
            if function is not None and "dt" in extra_parameters(function, 1):
                raise TypeError(f"{name} asks for dt, which a JumpProcess does not have.")

    def _check_horizon(self) -> None:
        set_checked(self, _checks.positive_number, "horizon")
        steps = self.horizon / self.dynamics._interval
        if not _checks.is_traced(steps) and not 0.5 < steps <= MOST_STEPS:
            raise ValueError(
                f"horizon is a time and must span 1 to {MOST_STEPS:,} steps of dt, not {steps:g}."
            )
