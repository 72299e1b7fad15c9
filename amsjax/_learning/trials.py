"""Short steered paths from given states, on the lane engine's chain."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._driver.tuning import default_target
from amsjax._lanes.chain import GOING, IN_A, Chain, State, trace_chain
from amsjax._lanes.rules import context_of, path_rules
from amsjax._lanes.steering import LOWEST_HEIGHT, Steered, Steering, as_flat, as_steered
from amsjax._learning.guide import Guide
from amsjax._learning.network import Network, feature_vector
from amsjax._problems.calling import extra_parameters
from amsjax._problems.streams import stored_stream_key
from amsjax._problems.transition import Transition
from amsjax._xla.kernels import (
    as_one_kernel,
    computed_once,
    count,
    cpu_options,
    indices,
    select,
    written_for,
)
from amsjax._xla.traced import Traced, trace

TRIALS_PER_STATE = 4  # two pairs with opposite noise
SQUAD = 256  # trials that stop together
_REACH = 3.0  # in the guide: further means fewer rounds of training, and noisier targets
_STRAGGLERS = 0.25  # the share of a squad that is not waited for


class Places(NamedTuple):
    """States, with what the trainer knows of each."""

    state: State
    features: Any
    features_ahead: Any  # of the noiseless next state
    level: Any
    ending: Any
    steps: Any  # that its lane took to get here

    def at(self, rows: Any) -> "Places":
        return jax.tree.map(lambda column: column[rows], self)


@dataclasses.dataclass(frozen=True)
class Trials:
    """The compiled programs of one training. The network is an input to each."""

    problem: Transition
    features: Callable[..., Any]
    _programs: dict[str, Any] = dataclasses.field(default_factory=dict)

    def chain(self, network: Network) -> Chain:
        rules = path_rules({}, timed="t" in extra_parameters(self.features, 1))
        steering = Steering(rules, Guide(network, network, self.features))

        def look(problem: Transition, state: Steered, level: Array) -> Array:
            both = state.now, steering.noiseless(problem, state.now)
            return jnp.stack(
                [feature_vector(self.features, s.x, context_of(problem, s)) for s in both]
            )

        return trace_chain(self.problem, dataclasses.replace(steering.rules, extras={"look": look}))

    def starts(self, network: Network, root: np.ndarray, size: int) -> Places:
        return self._call(_starts, network, root, np.arange(size, dtype=np.int32))

    def exits(self, network: Network, root: np.ndarray, state: State, most_steps: int) -> Places:
        """Where paths from these states are first outside A."""
        return self._call(_exits, network, root, state, np.int32(most_steps))

    def ends(
        self, network: Network, root: np.ndarray, state: State, most_steps: np.ndarray, pull: float
    ) -> Places:
        """Where trials stop, state after state. `most_steps` has an entry for each squad."""
        sizes = most_steps.astype(np.int32), np.float32(pull)
        return self._call(_ends, network, root, state, *sizes)

    def _call(self, function: Callable[..., Places], network: Network, *arguments: Any) -> Places:
        if function.__name__ not in self._programs:
            trees = []

            def program(_: Any, network: Network, *arguments: Any) -> Places:
                with written_for(default_target().platform == "cpu", has_options=True):
                    places = function(self.chain(network), *arguments)
                trees.append(jax.tree.structure(places))
                return places

            shapes = jax.eval_shape(lambda *arrays: arrays, network, *arguments)
            self._programs[function.__name__] = trace(program, (), *shapes), trees[-1]
        traced, tree = self._programs[function.__name__]
        runner = _runner(default_target().platform == "cpu")
        return tree.unflatten(jax.device_get(runner(traced, jax.tree.leaves((network, arguments)))))


@functools.cache
def _runner(on_cpu: bool) -> Callable[..., Any]:
    """Compiled by what a program computes, so a second training of a problem compiles nothing."""

    def run(traced: Traced, arrays: list[Array]) -> list[Array]:
        return traced.program(*traced.operands, *arrays)

    return jax.jit(run, compiler_options=cpu_options(True) if on_cpu else None)


def _places(chain: Chain, state: State, steps: Any = 0) -> Places:
    level, ending, _ = chain.inspect(state)
    seen = chain.extra("look", state, level)
    both = (jnp.stack(seen, 1) if chain.layout.split else seen[0]).reshape(len(level), 2, -1)
    return Places(state, both[:, 0], both[:, 1], level, ending, jnp.zeros_like(ending) + steps)


def _starts(chain: Chain, root: Array, run: Array) -> Places:
    return _places(chain, chain.begin(stored_stream_key(root, run, run), run))


def _restarted(state: State, pull: Any) -> State:
    old = as_steered(state)
    zeros = jnp.zeros_like(old.pull)
    return as_flat(old._replace(log_weight=zeros, height=zeros + LOWEST_HEIGHT, pull=zeros + pull))


def _exits(chain: Chain, root: Array, state: State, most_steps: Array) -> Places:
    lane = indices(len(state[0]))
    key = stored_stream_key(root, lane, lane)

    def step(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, inside, steps = carry
        noise = chain.draw_noise(key, 2 * steps + 0 * lane, 2)(np.int32(0))
        state = computed_once(select(inside, chain.step(noise, state, inside), state))
        return state, chain.inspect(state).ending == IN_A, steps + 1

    first = _restarted(state, 0), chain.inspect(state).ending == IN_A, jnp.int32(0)
    state, _, steps = lax.while_loop(lambda c: c[1].any() & (c[2] < most_steps), step, first)
    return _places(chain, state, steps)


def _ends(chain: Chain, root: Array, state: State, most_steps: Array, pull: Array) -> Places:
    trials = [jnp.repeat(column, TRIALS_PER_STATE, 0) for column in _restarted(state, pull)]
    squads = tuple(column.reshape(-1, SQUAD, *column.shape[1:]) for column in trials)

    def follow(chain: Chain, root: Array, squads: Any) -> tuple[State, Array]:
        each = functools.partial(_follow, chain, root)
        if chain.layout.on_cpu:
            return lax.map(lambda squad: each(*squad), squads)
        return jax.vmap(each)(*squads)

    # Stored, since one kernel takes no constants.
    arguments = computed_once((chain, root, (indices(len(most_steps)), squads, most_steps)))
    is_one_kernel = chain.layout.on_cpu and chain.workload.fits_one_kernel
    ends, steps = as_one_kernel(follow, *arguments) if is_one_kernel else follow(*arguments)
    ends = tuple(column.reshape(-1, *column.shape[2:]) for column in ends)
    return _places(chain, ends, jnp.repeat(steps, SQUAD))


def _follow(
    chain: Chain, root: Array, squad: Array, state: State, most_steps: Array
) -> tuple[State, Array]:
    """The committor is a martingale, so any rule for stopping that cannot see ahead will do."""
    lane, has_normals = indices(SQUAD), chain.layout.normals is not None
    key = stored_stream_key(root, squad + 0 * lane, lane >> 1 if has_normals else lane)

    def mirrored(normals: Array) -> Array:
        return select(lane & 1 == 0, normals, -normals)

    def step(carry: tuple[State, Array, Array, Array]) -> tuple[State, Array, Array, Array]:
        state, moving, first, steps = carry
        noise = chain.draw_noise(key, 2 * steps + 0 * lane, 2)(np.int32(0))
        ahead = chain.step(jax.tree.map(mirrored, noise) if has_normals else noise, state, moving)
        state = computed_once(select(moving, ahead, state))
        height = as_steered(state).height
        first = jnp.where(first == LOWEST_HEIGHT, height, first)
        moving &= (chain.inspect(state).ending == GOING) & (jnp.abs(height - first) < _REACH)
        return state, moving, first, steps + 1

    def goes_on(carry: tuple[State, Array, Array, Array]) -> Array:
        return (count(carry[1]) > _STRAGGLERS * SQUAD) & (carry[3] < most_steps)

    first = state, lane >= 0, as_steered(state).height, jnp.int32(0)
    state, _, _, steps = lax.while_loop(goes_on, step, first)
    return state, steps
