"""What all schemes over paths have in common: a stepper, and words for its failures."""

import dataclasses
from typing import Any, ClassVar

import numpy as np

from amsjax._driver.scheme import Scheme, static
from amsjax._driver.tuning import Tuning
from amsjax._errors import Status
from amsjax._lanes import jumping, premises
from amsjax._lanes.chain import Chain, State
from amsjax._lanes.lanes import MOST_PATHS, Lanes, Stepper
from amsjax._problems.pytrees import array_in_brief, described

_MOST_SHOWN = 12
_FAILURES = {
    Status.NOT_FINITE: (
        "a path became NaN or infinite; its last finite state was {state}. The likely cause is a "
        "time step too large for the forces there (lower dt) or a function undefined there."
    ),
    Status.NAN_COORDINATE: (
        "the coordinate is NaN at the state {state}. Make it defined wherever a path can go."
    ),
    Status.NAN_GUIDE: (
        "the guide is NaN at the state {state}. Make it defined wherever a path can go."
    ),
    Status.SETS_OVERLAP: "A and B overlap: in_a and in_b both hold at {state}. Make them disjoint.",
    Status.B_BELOW_Z_MAX: (
        "the state {state} is in B, but its coordinate is not above z_max = {z_max:g}. "
        "Lower z_max until B lies inside {{coordinate > z_max}}."
    ),
    Status.PATH_TOO_LONG: (
        "a path was in neither A nor B after max_steps = {max_steps:,} steps; it stood at {state}. "
        "Check that every path ends, or raise max_steps."
    ),
    Status.REPLAY_FAILED: (
        "replaying a path did not give the same path, so the step is not a pure function of its "
        "key and state. Draw all its randomness from the key, or pass replay=False."
    ),
    Status.NOT_VALID: (
        "valid is false at the state {state}, so the model has failed there. Mend the cause, for "
        "example with a larger neighbour list, a more robust solver or a smaller dt."
    ),
    Status.BAD_WEIGHT: (
        "the variant's weight is not a positive finite number at the state {state}. Make it so."
    ),
    Status.BAD_RATE: (
        "the rate of {culprit} is negative, NaN or infinite at the state {state}. A rate must be "
        "0 where its reaction cannot fire, and a reversible reaction must be written as two."
    ),
    Status.BAD_COUNT: (
        "{culprit} led to the state {state}, where a count overflows or an amount is negative. A "
        "rate must be 0 where its reactants have run out. Counts end near 2³¹ in int32 and 2²⁴ in "
        "float32; for more, turn on jax_enable_x64."
    ),
    Status.BAD_EVENT: (
        "{culprit} failed at the state {state}: it set a count to what is no whole number from 0 "
        "to 2²⁴ (2⁵³ with jax_enable_x64), or events set each other off without end. Round its "
        "value with floor, or break the loop."
    ),
    Status.NO_WAY_OUT: (
        "no reaction can fire at the state {state}, so a path may never reach B, and the mean time "
        "is infinite. Ask for the probability of reaching B instead."
    ),
    Status.TOO_MANY_PATHS: (
        f"it reached the cap of {MOST_PATHS:,} paths in one run. Check that z_max can be reached, "
        "or use fewer replicas and more runs."
    ),
}


@dataclasses.dataclass(frozen=True)
class PathScheme(Scheme):
    """A scheme whose reports have a field `last_state`, for the sake of error messages."""

    stepper: Stepper
    slots: int = static()

    splits: ClassVar[bool] = True  # whether paths are ever copied

    @property
    def tuning(self) -> Tuning:
        return self.stepper.tuning

    @property
    def level_dtype(self) -> np.dtype:
        return self.stepper.chain.layout.level_dtype

    def lanes_of(self, work: Any) -> Lanes:
        return work.lanes

    def caveats(self) -> tuple[str, ...]:
        chain = self.stepper.chain
        return *chain.layout.caveats, *premises.caveats_on_noise(chain, self.splits)

    def effort(self, work: Any) -> Any:
        return (
            None if not self.tuning.is_costly else self.lanes_of(work).effort.sum(dtype=np.uint32)
        )

    def glimpse(self, work: Any) -> premises.Moves:
        return premises.Moves.of(self.lanes_of(work), self.stepper.chain.state_bytes)

    def doubts(self, glimpses: list[premises.Moves]) -> tuple[str, ...]:
        with np.errstate(all="ignore"):
            return tuple(premises.doubts_on_moves(self.stepper.chain, glimpses, self.splits))

    def explain(self, status: Status, report: Any) -> str:
        stepper = self.stepper
        return explain_failure(stepper.chain, status, report.last_state, int(stepper.max_steps))


def explain_failure(chain: Chain, status: Status, state: State, max_steps: int) -> str:
    whole, network = chain.unflatten_all(state), chain.layout.network
    brief = described(whole.x, array_in_brief)
    culprit = network and jumping.culprit(network, whole)
    if network is not None and 0 < len(network.species) <= _MOST_SHOWN:
        brief += f" of ({', '.join(network.species)})"
    return _FAILURES[status].format(
        state=brief, culprit=culprit, z_max=float(chain.z_max), max_steps=max_steps
    )
