"""A `Transition` as the engine sees it: three traced functions over flat states."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._driver.tuning import Workload
from amsjax._errors import Status
from amsjax._problems import streams
from amsjax._problems.calling import as_arrays, boolean_scalar, call, real_scalar
from amsjax._problems.transition import Transition
from amsjax._xla.kernels import computed_once, indices
from amsjax._xla.threefry import Words
from amsjax._xla.traced import Traced, trace

# The state of every lane: one array for each leaf or, if the state is small, for each entry.
State = tuple[Array, ...]

# What became of a path. A positive value is a failure, and a `Status`.
GOING, IN_A, IN_B, IDLE = 0, -1, -2, -3

_LARGEST_SPLIT_STATE = 32
_WORD = jax.ShapeDtypeStruct((), np.uint32)


class Sighting(NamedTuple):
    """What a state means for its path."""

    level: Array
    ending: Array
    finite: Array


@dataclasses.dataclass(frozen=True)
class Rules:
    """A chain before tracing. Each function takes the problem first and handles a single state."""

    begin: Callable[[Any, Array], Any]  # (problem, key) -> state
    noise_size: Callable[[Any, Any], int | None]  # (problem, state) -> normals per step, or None
    step: Callable[[Any, Array, Any], Any]  # (problem, noise, state) -> state
    inspect: Callable[[Any, Any], Sighting]  # (problem, state) -> sighting


class Layout(NamedTuple):
    """How a `State` maps to the pytree it stands for, and what noise a step takes."""

    tree: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    split: bool
    normals: jax.ShapeDtypeStruct | None
    level_dtype: np.dtype


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chain:
    """Starts, steps and inspects the states of many lanes at once."""

    _begin: Traced
    _step: Traced
    _inspect: Traced
    z_max: Array
    layout: Layout = dataclasses.field(metadata={"static": True})

    def begin(self, stream: Words) -> State:
        """The first state of each lane's stream."""
        return self._fitted(self._begin)(*streams.start_key(stream))

    def inspect(self, state: State) -> Sighting:
        return Sighting(*self._fitted(self._inspect)(*state))

    def draw_noise(self, stream: Words, first_step: Array, n_steps: int) -> Any:
        """The noise of `n_steps` steps, an even number, from an even `first_step` on."""
        normals = self.layout.normals
        if normals is None:
            return streams.step_key(stream, first_step + indices(n_steps)[:, None])
        # Axes: pair of steps, then component and lane in the order that the step reads them.
        pair = indices(n_steps // 2)[:, None, None]
        component = indices(normals.shape[0])
        if self.layout.split:
            component = component[:, None]
        else:
            stream, first_step = (stream[0][:, None], stream[1][:, None]), first_step[:, None]
        both = streams.normal_pair(stream, pair + (first_step >> 1), component, normals.dtype)
        both = computed_once(both)[:, None]
        even = (jnp.arange(2) == 0)[:, None, None]
        return jnp.where(even, both.real, both.imag).reshape(n_steps, *both.shape[2:])

    def step(self, noise: Any, state: State) -> State:
        """The next state, given one step's share of `draw_noise`."""
        in_pieces = self.layout.split or self.layout.normals is None
        return self._fitted(self._step)(*(noise if in_pieces else [noise]), *state)

    def unflatten(self, state: Any) -> Any:
        """On the host: the pytree that `state` stands for, with any leading axes kept."""
        if self.layout.split:
            entries = iter(state)
            state = [
                np.stack([next(entries) for _ in range(leaf.size)], axis=-1).reshape(
                    np.shape(state[0]) + leaf.shape
                )
                for leaf in self.layout.leaves
            ]
        return jax.tree.unflatten(self.layout.tree, state)

    @property
    def state_bytes(self) -> int:
        return sum(leaf.size * leaf.dtype.itemsize for leaf in self.layout.leaves)

    @property
    def workload(self) -> Workload:
        """What the choice of lanes needs to know about one step."""
        functions = self._begin, self._step, self._inspect
        normals = self.layout.normals.size if self.layout.normals else 0
        return Workload(
            operations=self._step.program.operations
            + self._inspect.program.operations
            + streams.OPERATIONS_PER_NORMAL * normals,
            state_bytes=self.state_bytes,
            fits_one_kernel=self.layout.split
            and all(function.over_components().fits_one_kernel for function in functions),
        )

    def _fitted(self, function: Traced) -> Traced:
        return function.over_components() if self.layout.split else function


def trace_chain(problem: Transition, rules: Rules) -> Chain:
    """Trace the rules on a problem. Every mistake in a user's function shows here, by name."""

    def begin(problem: Any, *words: Array) -> Any:
        return rules.begin(problem, streams.as_jax_key(*words))

    state, noise_size = None, None

    def survey(problem: Any, *words: Array) -> Any:
        nonlocal state, noise_size
        first = begin(problem, *words)
        state = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), first)
        noise_size = rules.noise_size(problem, first)
        return first

    traced_begin = trace(survey, problem, _WORD, _WORD)
    leaves, tree = jax.tree.flatten(state)
    if noise_size is None:
        normals = None
        step = trace(
            lambda problem, words, state: rules.step(problem, streams.as_jax_key(*words), state),
            problem,
            (_WORD, _WORD),
            state,
        )
    else:
        double = any(leaf.dtype == np.float64 for leaf in leaves)
        normals = jax.ShapeDtypeStruct((noise_size,), np.float64 if double else np.float32)
        step = trace(rules.step, problem, normals, state)
    inspect = trace(rules.inspect, problem, state)

    sizes = [math.prod(leaf.shape) for leaf in leaves]
    split = step.program.is_small and min(sizes) > 0 and sum(sizes) <= _LARGEST_SPLIT_STATE
    level_dtype = inspect.program.jaxpr.out_avals[0].dtype
    z_max = problem.z_max
    z_max = z_max.astype(level_dtype) if isinstance(z_max, Array) else level_dtype.type(z_max)
    layout = Layout(tree, tuple(leaves), split, normals, level_dtype)
    return Chain(traced_begin, step, inspect, z_max, layout)


def _begin(problem: Transition, key: Array) -> Any:
    start = problem.start
    return as_arrays("start", call("start", start, key, context={}) if callable(start) else start)


def _inspect(problem: Transition, state: Any) -> Sighting:
    level = real_scalar("coordinate", call("coordinate", problem.coordinate, state, context={}))
    in_a = boolean_scalar("in_a", call("in_a", problem.in_a, state, context={}))
    in_b = boolean_scalar("in_b", call("in_b", problem.in_b, state, context={}))
    finite = jnp.array(True)
    for leaf in jax.tree.leaves(state):
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            finite &= jnp.isfinite(leaf).all()
    verdicts = [
        (in_a, IN_A),
        (in_b, IN_B),
        (in_b & (level <= jnp.asarray(problem.z_max, level.dtype)), Status.B_BELOW_Z_MAX),
        (in_a & in_b, Status.SETS_OVERLAP),
        (jnp.isnan(level), Status.NAN_COORDINATE),
        (~finite, Status.NOT_FINITE),
    ]
    ending = jnp.int32(GOING)
    for holds, verdict in verdicts:  # the last that holds wins
        ending = jnp.where(holds, np.int32(verdict), ending)
    return Sighting(level, ending, finite)


RULES = Rules(
    begin=_begin,
    noise_size=lambda problem, state: problem.dynamics._noise_size(state, {}),
    step=lambda problem, noise, state: problem.dynamics._step(noise, state, {}),
    inspect=_inspect,
)
