"""Inputs that the user's own functions draw and move."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._checks import is_traced
from amsjax._driver.machine import tree_bytes
from amsjax._driver.scheme import static
from amsjax._driver.tuning import Workload
from amsjax._particles.kernel import (
    Kernel,
    Orders,
    Particles,
    metropolis,
    rank_of,
    result_dtype,
    trace_score,
)
from amsjax._problems import streams
from amsjax._problems.calling import as_arrays, call, like
from amsjax._problems.hazards import rare_coin
from amsjax._problems.inputs import Sampler
from amsjax._xla.coins import tosses_too_rare_a_coin
from amsjax._xla.kernels import computed_once
from amsjax._xla.threefry import Words
from amsjax._xla.traced import Traced, trace

_KEY = (jax.ShapeDtypeStruct((), np.uint32),) * 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SampledKernel(Kernel):
    """A state is the tuple of the leaves of the user's sample."""

    score: Traced
    sample: Traced
    proposal: Traced | None
    tree: Any = static()

    @property
    def is_exact(self) -> bool:
        return self.proposal is None

    @property
    def state(self) -> Any:
        return tuple(self.sample.program.jaxpr.out_avals)

    @property
    def score_dtype(self) -> np.dtype:
        return result_dtype(self.score)

    @property
    def workload(self) -> Workload:
        operations = (self.proposal or self.sample).program.operations
        return Workload(
            operations + self.score.program.operations,
            tree_bytes(self.state),
            False,
            self.score.calls_host,
        )

    def draw(self, key: Words, live: Array) -> Particles:
        return self._scored(self.sample(*streams.step_key(key, jnp.int32(0))), live)

    def move(self, start: Particles, orders: Orders, n_moves: int) -> tuple[Particles, Array]:
        def propose(i: Array, state: Any, live: Array) -> tuple[Particles, Array]:
            assert self.proposal is not None
            new = self.proposal(*streams.step_key(orders.key, i), *state)
            differs = [(a != b).any(range(1, a.ndim)) for a, b in zip(new, state, strict=True)]
            return self._scored(new, live), functools.reduce(jnp.logical_or, differs)

        return metropolis(propose, start, orders, n_moves)

    def caveats(self) -> tuple[str, ...]:
        if is_traced(self):
            return ()
        key = np.zeros((2, 1), np.uint32)
        state = [np.zeros((1, *leaf.shape), leaf.dtype) for leaf in self.state]
        calls = ("sample", self.sample, [*key]), ("move", self.proposal, [*key, *state])
        return tuple(
            rare_coin(name)
            for name, function, arguments in calls
            if function is not None and tosses_too_rare_a_coin(function, arguments)
        )

    def variables(self, state: Any) -> Any:
        return jax.tree.unflatten(self.tree, state)

    def _scored(self, state: Any, live: Array) -> Particles:
        state = computed_once(state)
        return Particles(state, computed_once(rank_of(*self.score(*state, live))))


def sampled_kernel(score: Callable[..., Any], inputs: Sampler) -> Kernel:
    shapes = None

    def sample(inputs: Sampler, key: Words) -> Any:
        nonlocal shapes
        x = call("sample", inputs.sample, streams.as_jax_key(*key), context={})
        x = as_arrays("The result of sample", x)
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), x)
        return x

    def move(inputs: Any, key: Words, x: Any) -> Any:
        return like("move", call("move", inputs.move, streams.as_jax_key(*key), x, context={}), x)

    traced_sample = trace(sample, inputs, _KEY)
    proposal = None if inputs.move is None else trace(move, inputs, _KEY, shapes)
    traced_score = trace_score(score, shapes)
    return SampledKernel(traced_score, traced_sample, proposal, jax.tree.structure(shapes))
