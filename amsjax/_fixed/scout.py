"""Single stages from given states, for pilots that decide on the host what to simulate next."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._driver.options import Options
from amsjax._driver.run import run
from amsjax._driver.scheme import operand
from amsjax._errors import AmsError
from amsjax._estimates.runs import Columns
from amsjax._fixed.staged import has_arrived
from amsjax._lanes.chain import Chain, State
from amsjax._lanes.lanes import Lanes
from amsjax._lanes.path_scheme import PathScheme
from amsjax._lanes.setup import make_stepper
from amsjax._xla.kernels import select, take
from amsjax._xla.numerics import widen


class Volley(NamedTuple):
    """On the host, one entry for each path."""

    arrived: np.ndarray
    top: np.ndarray
    steps: np.ndarray
    state: State


class Report(NamedTuple):
    volley: Any
    status: Array

    @property
    def last_state(self) -> State:
        return self.volley.state


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Shots(PathScheme):
    """Run i is one path from row i of `origins`, or from the start, up to `ceiling`."""

    origins: State = operand()
    from_start: Any = operand()
    ceiling: Any = operand()
    number: Any = operand()  # of the volley. With the run, it names a stream

    @property
    def round_ticks(self) -> int:
        return 2

    def lanes_of(self, work: Lanes) -> Lanes:
        return work

    def blank(self) -> Lanes:
        return self.stepper.idle_lanes(self.slots)

    def start(self, work: Lanes, fresh: Array, run: Array) -> Lanes:
        path = jnp.maximum(run, 0)
        first = self.stepper.first_states(self._family, path, fresh & self.from_start)
        state = select(
            jnp.broadcast_to(self.from_start, run.shape), first, take(self.origins, path)
        )
        return work.launch(fresh, state, path, self.ceiling, -jnp.inf)

    def tick(self, work: Lanes) -> Lanes:
        return self.stepper.advance_block(work, self._family)

    def done(self, work: Lanes) -> Array:
        return ~work.moving

    def report(self, work: Lanes) -> Report:
        return Report(
            Volley(has_arrived(work), work.top, work.steps, work.state),  # type: ignore[arg-type]
            jnp.maximum(work.ending, 0),
        )

    def columns(self, report: Report) -> Columns:
        volley = report.volley
        nothing = np.zeros(len(volley.top), np.int64)
        return {
            "log_probability": np.where(volley.arrived, 0.0, -np.inf),
            "iterations": nothing,
            "resampled": nothing,
            "steps": widen(volley.steps),
            "status": report.status,
            "top": volley.top,
            **{f"state_{i}": entry for i, entry in enumerate(volley.state)},
        }

    @property
    def _family(self) -> Array:
        # No run has a negative number, so a pilot shares no noise with a method on the same key.
        return jnp.broadcast_to(-1 - self.number, self.slots)


class Scout:
    """Sends volleys of `size` paths. All of them use one compiled loop."""

    def __init__(self, key: Any, chain: Chain, size: int, max_steps: int, options: Options) -> None:
        self.size = size
        self._key = key
        self._options = dataclasses.replace(options.for_a_side_job(), progress=False)
        self._stepper = make_stepper(key, chain, max_steps, self._options, 0, size)
        shapes = jax.eval_shape(lambda stepper: stepper.idle_lanes(size).state, self._stepper)
        self.blank_states: Any = tuple(np.zeros(shape.shape, shape.dtype) for shape in shapes)
        self.rng = np.random.default_rng(np.asarray(self._stepper.root))

    def send(self, number: int, origins: State | None, ceiling: float) -> Volley:
        """Follow paths from `origins`, or from the start. The same `number` repeats the noise."""
        stepper = self._stepper
        scheme = Shots(
            stepper,
            stepper.tuning.lanes,
            self.blank_states if origins is None else origins,
            np.bool_(origins is None),
            stepper.chain.layout.level_dtype.type(ceiling),
            np.int32(number),
        )
        try:
            runs = run(self._key, scheme, self.size, self._options, "pilot", {}).runs
        except AmsError as error:
            raise AmsError(f"In the pilot: {error}") from None
        state = tuple(runs[f"state_{i}"] for i in range(len(self.blank_states)))
        return Volley(runs.log_probability == 0, runs.top, runs.steps, state)


def rows_of(state: State, rows: np.ndarray) -> State:
    """Some of the states on the host."""
    return tuple(entry[rows] for entry in state)
