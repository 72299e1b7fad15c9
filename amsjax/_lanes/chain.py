"""A Markov chain as the engine sees it: traced functions over the flat states of many lanes."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._driver.tuning import Workload, default_target
from amsjax._problems import streams
from amsjax._problems.jumps import JumpProcess, Labels
from amsjax._problems.transition import Transition
from amsjax._xla.dataflow import has_racing_scatter, has_unseeded_callback
from amsjax._xla.jaxprs import is_key, shape_of
from amsjax._xla.kernels import computed_once, indices, take
from amsjax._xla.normals import taking_normals
from amsjax._xla.threefry import Words
from amsjax._xla.traced import Program, Traced, trace

# The state of every lane: one array for each leaf or, if the state is small, for each entry.
State = tuple[Array, ...]

# What became of a path. A positive value is a failure, and a `Status`.
GOING, IN_A, IN_B, IDLE = 0, -1, -2, -3

_LARGEST_SPLIT_STATE = 32
_LONGEST_SPLIT = 6000  # operations, of a step that is far slower whole: a jump, or a steered one
_WORD, _RUN, _FLAG = (jax.ShapeDtypeStruct((), kind) for kind in (np.uint32, np.int32, np.bool_))


class Sighting(NamedTuple):
    """What a state means for its path."""

    level: Array
    ending: Array
    finite: Array


@dataclasses.dataclass(frozen=True)
class Rules:
    """A chain before tracing. Each function takes the problem first and handles a single state.

    A state is a pytree whose attribute `x` is the user's own state.
    """

    begin: Callable[[Any, Array, Array], Any]  # (problem, key, run) -> state
    noise_size: Callable[[Any, Any], int | None]  # (problem, state) -> normals a step, or None
    step: Callable[[Any, Array, Any, Array], Any]  # (problem, noise, state, live) -> state
    inspect: Callable[[Any, Any], Sighting]  # (problem, state) -> sighting
    # Whatever else a method needs, by name: (problem, state, level) -> pytree.
    extras: Mapping[str, Callable[[Any, Any, Array], Any]] = dataclasses.field(default_factory=dict)
    is_long: bool = False  # whether the step is several times the user's own


class Layout(NamedTuple):
    """How a `State` maps to the pytree it stands for, and what noise a step takes."""

    tree: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    split: bool
    on_cpu: bool
    normals: jax.ShapeDtypeStruct | None
    level_dtype: np.dtype
    substeps: int
    is_noiseless: bool
    caveats: tuple[str, ...]  # on the problem, for the shapes of this state
    keyed_step: Program | None  # the user's own step, where ours takes its normals instead
    is_alone: bool = False  # whether the functions are applied to one lane at a time
    insists: bool = False  # on rewriting functions over scalars, although they are not small
    network: Labels | None = None  # if it is a jump process


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chain:
    """Starts, steps and inspects the states of many lanes at once."""

    functions: dict[str, Traced]
    z_max: Array
    layout: Layout = dataclasses.field(metadata={"static": True})

    def begin(self, stream: Words, run: Array) -> State:
        """The first state of each lane's stream."""
        return self._apply("begin", *jnp.broadcast_arrays(*streams.start_key(stream), run))

    def inspect(self, state: State) -> Sighting:
        return Sighting(*self._apply("inspect", *state))

    def extra(self, name: str, state: State, level: Array) -> tuple[Array, ...]:
        """The result of one of the rules' extras, flat like a state."""
        return self._apply(name, *state, level)

    def draw_noise(self, stream: Words, first_step: Array, n_steps: int) -> Callable[[Any], Any]:
        """The noise of `n_steps` steps, as a function of a step's place among them.

        For a split state, `first_step` and `n_steps` are even, unless there is a single step.
        """
        normals, step = self.layout.normals, first_step + indices(n_steps)[:, None]
        if normals is None:
            if self._only_draws_from_its_key:
                return lambda i: streams.plain_step_key(stream, first_step + i)
            return functools.partial(take, streams.step_key(stream, step))
        if not self.layout.split:  # [step, lane, component], with a pair for two components
            stream, pair = (stream[0][:, None], stream[1][:, None]), indices(-(-normals.size // 2))
            both = computed_once(streams.normal_pair(stream, step[..., None], pair, normals.dtype))
            flat = jnp.concatenate([both.real, both.imag], axis=2)[..., : normals.size]
            return functools.partial(take, flat)
        if n_steps == 1:
            pairs = [
                streams.normal_pair(stream, first_step >> 1, c, normals.dtype)
                for c in range(normals.size)
            ]
            return lambda _: [
                jnp.where(first_step & 1 == 0, both.real, both.imag) for both in pairs
            ]
        # [pair of steps, lane] for each component
        pair = (first_step >> 1) + indices(n_steps // 2)[:, None]
        if not self.layout.on_cpu and n_steps == 2:  # with no array in between, a GPU fuses them
            pairs = [
                streams.normal_pair(stream, pair, c, normals.dtype) for c in range(normals.size)
            ]
        else:
            component = indices(normals.size)[:, None, None]
            pairs = list(computed_once(streams.normal_pair(stream, pair, component, normals.dtype)))
        return lambda i: [
            jnp.where(i & 1 == 0, both.real, both.imag) for both in take(pairs, i >> 1)
        ]

    @property
    def _only_draws_from_its_key(self) -> bool:
        step = self.functions["step"]
        return not step.calls_host and "random_unwrap" not in step.program.primitives

    def step(self, noise: Any, state: State, live: Array) -> State:
        """The next state, given one step's noise. It is discarded where `live` is false."""
        in_pieces = self.layout.split or self.layout.normals is None
        return self._apply("step", *(noise if in_pieces else [noise]), *state, live)

    def unflatten(self, state: Any) -> Any:
        """The user's state within `state`, with any leading axes kept."""
        return self.unflatten_all(state).x

    def unflatten_all(self, state: Any) -> Any:
        """Likewise, the state as the rules see it."""
        if self.layout.split:
            entries, xp = iter(state), jnp if isinstance(state[0], Array) else np
            state = [
                xp.stack([next(entries) for _ in range(leaf.size)], axis=-1).reshape(
                    np.shape(state[0]) + leaf.shape
                )
                for leaf in self.layout.leaves
            ]
        return jax.tree.unflatten(self.layout.tree, state)

    def blank_states(self, count: int) -> State:
        """Zeros in the shape of `count` states."""
        leaves = self.layout.leaves
        if self.layout.split:
            return tuple(jnp.zeros(count, leaf.dtype) for leaf in leaves for _ in range(leaf.size))
        return tuple(jnp.zeros((count, *leaf.shape), leaf.dtype) for leaf in leaves)

    @property
    def state_bytes(self) -> int:
        return sum(leaf.size * leaf.dtype.itemsize for leaf in self.layout.leaves)

    @property
    def calls_host(self) -> bool:
        """Whether a step leaves the compiled program, as for an outside simulator."""
        return self.functions["step"].calls_host

    @property
    def fits_one_kernel(self) -> bool:
        """For many lanes if the state is split, and otherwise for one."""
        forms = map(self._form, self.functions)
        return all(
            f.fits_one_kernel if self.layout.split else f.fits_one_kernel_alone for f in forms
        )

    @property
    def likes_company(self) -> bool:
        """Whether a costly step is far quicker for a batch of lanes than for each alone."""
        return self.calls_host or "lanes_last" in self.functions["step"].program.primitives

    @property
    def is_seeded(self) -> bool:
        """Whether all noise comes from the key, as far as one can tell."""
        return not has_unseeded_callback(self.functions["step"].program.jaxpr)

    @property
    def repeats_on_a_gpu(self) -> bool:
        """Whether a path is sure to come out the same twice there."""
        return not any(
            has_racing_scatter(self._form(name).program.jaxpr) for name in self.functions
        )

    @property
    def workload(self) -> Workload:
        """What the choice of lanes needs to know about one step."""
        normals = self.layout.normals.size if self.layout.normals else 0
        return Workload(
            operations=sum(self.functions[name].program.operations for name in ("step", "inspect"))
            + streams.OPERATIONS_PER_NORMAL * normals,
            state_bytes=self.state_bytes,
            fits_one_kernel=self.layout.split and self.fits_one_kernel,
            calls_host=self.calls_host,
        )

    def _form(self, name: str) -> Traced:
        """The function as the lanes run it."""
        function = self.functions[name]
        if self.layout.split:
            function = function.over_components(self.layout.insists)
        return function.streamlined(self.layout.is_alone) if self.layout.on_cpu else function

    def _apply(self, name: str, *arrays: Array) -> tuple[Array, ...]:
        return self._form(name)(*arrays)


def trace_chain(problem: Transition, rules: Rules) -> Chain:
    """Trace the rules on a problem. Every mistake in a user's function shows here, by name."""
    shapes: Any = None  # of a state
    noise_size = None

    def begin(problem: Any, words: Words, run: Array) -> Any:
        nonlocal shapes, noise_size
        first = rules.begin(problem, streams.as_jax_key(*words), run)
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), first)
        noise_size = rules.noise_size(problem, first)
        return _keys_as_words(first)

    def step(problem: Any, noise: Any, state: Any, live: Array) -> Any:
        noise = streams.as_jax_key(*noise) if noise_size is None else noise
        return _keys_as_words(rules.step(problem, noise, _words_as_keys(state, shapes), live))

    def of_state(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda problem, state, *level: _keys_as_words(
            function(problem, _words_as_keys(state, shapes), *level)
        )

    functions = {"begin": trace(begin, problem, (_WORD, _WORD), _RUN)}
    leaves = [
        jax.ShapeDtypeStruct(a.shape, a.dtype) for a in functions["begin"].program.jaxpr.out_avals
    ]
    tree = jax.tree.structure(shapes)
    state = jax.tree.unflatten(tree, leaves)
    normals = None if noise_size is None else shape_of_normals(noise_size, state)
    noise = (_WORD, _WORD) if normals is None else normals
    functions["step"] = trace(step, problem, noise, state, _FLAG)
    keyed_step = None
    if normals is None and (exposed := taking_normals(functions["step"].program)) is not None:
        keyed_step, functions["step"] = (
            functions["step"].program,
            Traced(functions["step"].operands, exposed),
        )
        normals = shape_of(exposed.jaxpr.in_avals[exposed.n_operands])
    functions["inspect"] = trace(of_state(rules.inspect), problem, state)
    level = jax.ShapeDtypeStruct((), functions["inspect"].program.jaxpr.out_avals[0].dtype)
    for name, extra in rules.extras.items():
        functions[name] = trace(of_state(extra), problem, state, level)

    sizes = [leaf.size for leaf in leaves]
    small = min(sizes) > 0 and sum(sizes) <= _LARGEST_SPLIT_STATE
    program = functions["step"].program
    insists = rules.is_long or isinstance(problem.dynamics, JumpProcess)
    is_short = program.operations <= _LONGEST_SPLIT if insists else program.is_small
    split = small and is_short and not functions["step"].calls_host
    z_max = -np.inf if problem.z_max is None else problem.z_max
    z_max = z_max.astype(level.dtype) if isinstance(z_max, Array) else level.dtype.type(z_max)
    dynamics = problem.dynamics
    layout = Layout(
        tree,
        tuple(leaves),
        split,
        default_target().platform == "cpu",
        normals,
        level.dtype,
        dynamics.substeps,
        dynamics._is_noiseless,
        dynamics._caveats(state.x),
        keyed_step,
        insists=insists,
        network=dynamics._names if isinstance(dynamics, JumpProcess) else None,
    )
    return Chain(functions, z_max, layout)


def shape_of_normals(size: int, state: Any) -> jax.ShapeDtypeStruct:
    """They are as precise as the user's state."""
    is_double = any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(state.x))
    return jax.ShapeDtypeStruct((size,), np.float64 if is_double else np.float32)


def _keys_as_words(tree: Any) -> Any:
    """Tables and files hold plain arrays."""
    return jax.tree.map(lambda a: jax.random.key_data(a) if is_key(jnp.asarray(a)) else a, tree)


def _words_as_keys(tree: Any, shapes: Any) -> Any:
    def restored(leaf: Array, shape: Any) -> Array:
        if not is_key(shape):
            return leaf
        return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(jnp.zeros((), shape.dtype)))

    return jax.tree.map(restored, tree, shapes)
