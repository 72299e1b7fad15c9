"""The exits that a transition time is built on, from cycles that do not depend on the start.

A trajectory that reaches B goes back to the start, so long as that is no nearer to B than A is. A
start whose transient overshoots into B would have its own short trip measured again and again. Then
the trajectories begin, and begin again, from states seen after burn-in.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from amsjax._driver.options import Options
from amsjax._driver.run import run
from amsjax._estimates.estimate import Cost
from amsjax._estimates.runs import Runs
from amsjax._lanes.chain import Chain, Rules, trace_chain
from amsjax._lanes.premises import caveats_on_noise
from amsjax._lanes.rules import RULES
from amsjax._lanes.setup import make_stepper
from amsjax._problems.jumps import JumpProcess
from amsjax._problems.streams import draw_one, root_key, side_key
from amsjax._problems.transition import Transition
from amsjax._rates import stationarity
from amsjax._rates.exits import EXIT_RULES, Exits, Lap, laps_in
from amsjax._rates.settling import settled_states

TRAJECTORIES = 128

_SHORTEST_MEMORY = 32  # exits that it takes to forget a start, whatever burn_in says
_PATIENCE = 10  # settling may take this many times as long as the cycles from the start suggest
_FEWEST_STEPS = 20_000  # of that patience, where steps are cheap: those cycles may be very short

_UNSETTLED = (
    "The start leads to B before it is forgotten, and trajectories that go on from B do not settle "
    "in A. So the cycles are not stationary, and this is the mean time from that start, which may "
    "be far shorter than from A. Start from a state that a long simulation in A reached."
)


class Cycles(NamedTuple):
    exits: Any  # the user's states, as [trajectory, exit, ...]
    mean_steps: np.ndarray  # of each trajectory's cycles, in units of `dynamics._interval`
    caveats: tuple[str, ...]
    discarded_steps: np.ndarray | None = None  # of the cycles from the start, if it was replaced


def without_dead_ends(problem: Transition, needs_a: bool = True) -> Transition:
    """A state with no way out makes a mean time infinite, so there it is an error."""
    if not isinstance(problem.dynamics, JumpProcess):
        return problem
    if needs_a and problem.in_a is None:
        raise TypeError("Give in_a: the states where the process lingers, which it often leaves.")
    dynamics = dataclasses.replace(problem.dynamics, _must_move=True)
    return dataclasses.replace(problem, dynamics=dynamics)


@dataclasses.dataclass(frozen=True)
class Sampling:
    key: Any
    problem: Transition
    burn_in: int
    n_kept: int
    max_steps: int
    how: Options
    rules: Rules = EXIT_RULES
    costs: list[Cost] = dataclasses.field(default_factory=list)  # of the simulations so far

    @functools.cached_property
    def chain(self) -> Chain:
        return trace_chain(self.problem, self.rules)

    @property
    def sizes(self) -> dict[str, int]:
        return {"n_exits": self.n_kept * TRAJECTORIES, "burn_in": self.burn_in}

    def stationary_cycles(self) -> Cycles:
        runs = self._simulate(self.chain, "exits")
        laps = laps_in(runs) or laps_in(self._simulate(self.chain, "cycles"))
        assert laps is not None
        from_start = self._cycles(self.chain, runs, laps)
        if any(caveats_on_noise(self.chain, splits=True)):  # no better start would mend that
            return from_start
        memory = max(self.burn_in, _SHORTEST_MEMORY)
        overshoots = stationarity.start_favours_b(laps, memory)
        if not overshoots and stationarity.forgets_the_start(laps, memory):
            return from_start

        states = self._settled(memory, laps)
        if states is None:
            doubtful = overshoots or stationarity.arrives_like_clockwork(laps)
            return from_start._replace(caveats=from_start.caveats + (_UNSETTLED,) * doubtful)
        settled = dataclasses.replace(self.problem, start=Partial(draw_one, states))
        chain = trace_chain(settled, self.rules)
        runs = self._simulate(chain, "settled")
        settled_laps = laps_in(runs)
        assert settled_laps is not None
        if not (overshoots or stationarity.arrives_sooner(laps, settled_laps)):
            return from_start
        cycles = self._cycles(chain, runs, settled_laps)
        return cycles._replace(discarded_steps=from_start.mean_steps)

    def _simulate(self, chain: Chain, stage: str) -> Runs:
        side, key = self.how.for_a_stage(stage), self.key
        stepper = make_stepper(
            side_key(key), chain, self.max_steps, side, self.n_kept, TRAJECTORIES
        )
        scheme = Exits(stepper, stepper.tuning.lanes, self.burn_in, self.n_kept)
        done = run(key, scheme, TRAJECTORIES, side, "exits", self.sizes)
        self.costs.append(done.cost)
        return done.runs

    def _cycles(self, chain: Chain, runs: Runs, laps: Lap) -> Cycles:
        n_columns = sum(name.startswith("exits/") for name in runs.keys())
        exits = chain.unflatten([runs[f"exits/{i}"] for i in range(n_columns)])
        return Cycles(exits, runs.cycle_steps, stationarity.drift(laps, self.burn_in))

    def _settled(self, n_exits: int, laps: Lap) -> Any:
        most_steps = _PATIENCE * n_exits * float(np.mean(laps.steps))
        if not self.chain.calls_host:
            most_steps = max(most_steps, _FEWEST_STEPS)
        root = root_key(side_key(side_key(self.key)))
        chain = trace_chain(self.problem, RULES)
        return settled_states(chain, root, TRAJECTORIES, n_exits, min(most_steps, 2**30))
