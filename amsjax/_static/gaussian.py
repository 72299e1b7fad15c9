"""Inputs that are standard normals, or functions of them: preconditioned Crank–Nicolson moves.

The proposal u' = √(1 − s²) u + s G is reversible for the normal law, so only the bar rejects it,
and the best step s does not shrink as the dimension grows.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from amsjax._driver.scheme import static
from amsjax._driver.tuning import Workload, default_target
from amsjax._particles.kernel import (
    Kernel,
    Orders,
    Particles,
    metropolis,
    named,
    rank_of,
    result_dtype,
    trace_score,
)
from amsjax._problems import streams
from amsjax._problems.inputs import StandardNormal, Tabulated
from amsjax._problems.tables import Tables
from amsjax._xla.jaxprs import literal_value, opened
from amsjax._xla.kernels import as_one_kernel, computed_once, indices, select
from amsjax._xla.threefry import Words
from amsjax._xla.traced import Traced

_LARGEST_SPLIT_DIM = 32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GaussianKernel(Kernel):
    """A state is a row of normals. While they move, small states are held as [dim, lanes]."""

    score: Traced
    tables: Tables | None
    normals: jax.ShapeDtypeStruct = static()
    split: bool = static()
    one_kernel: bool = static()
    names: tuple[str, ...] | None = static()

    @property
    def state(self) -> Any:
        return self.normals

    @property
    def score_dtype(self) -> np.dtype:
        return result_dtype(self.score)

    @property
    def workload(self) -> Workload:
        per_input = streams.OPERATIONS_PER_NORMAL + (0 if self.tables is None else 40)
        operations = self.score.program.operations + per_input * self.normals.size
        state_bytes = self.normals.size * self.normals.dtype.itemsize
        return Workload(operations, state_bytes, self.one_kernel, self.score.calls_host)

    def draw(self, key: Words, live: Array) -> Particles:
        normals = computed_once(self._noise(key)(0))
        return Particles(self._turned(normals), self._rank(normals, live))

    def move(self, start: Particles, orders: Orders, n_moves: int) -> tuple[Particles, Array]:
        def moves(kernel: GaussianKernel, start: Particles, orders: Orders) -> Any:
            return kernel._crank_nicolson(start, orders, n_moves)

        arguments = self, start._replace(state=self._turned(start.state)), orders
        end, changes = as_one_kernel(moves, *arguments) if self.one_kernel else moves(*arguments)
        return end._replace(state=self._turned(end.state)), changes

    def variables(self, state: Array) -> Any:
        return state if self.tables is None else named(self.names, self.tables.transform(state, 1))

    def normals_of(self, variables: Any, reach: float, rng: np.random.Generator) -> np.ndarray:
        """On the host, roughly the inverse of `variables`, within ±`reach`."""
        if self.names:
            variables = np.stack([variables[name] for name in self.names], axis=-1)
        variables = np.asarray(variables, float)
        return variables if self.tables is None else self.tables.inverse(variables, reach, rng)

    def rank_of_columns(self, normals: Array) -> Array:
        return self._rank(normals if self.split else normals.T, jnp.ones(normals.shape[1], bool))

    def _crank_nicolson(self, start: Particles, orders: Orders, n_moves: int) -> Any:
        step, noise = orders.step.astype(self.normals.dtype), self._noise(orders.key)
        pull = step**2 / (1 + jnp.sqrt(1 - step**2))  # 1 − √(1 − s²), which would round to 0

        def propose(i: Array, normals: Array, live: Array) -> tuple[Particles, Array]:
            normals = computed_once(normals + (step * noise(i) - pull * normals))
            return Particles(normals, computed_once(self._rank(normals, live))), live

        def by_column(mask: Array, new: Particles, old: Particles) -> Particles:
            return Particles(jnp.where(mask[None], new[0], old[0]), jnp.where(mask, new[1], old[1]))

        return metropolis(propose, start, orders, n_moves, by_column if self.split else select)

    @property
    def _input_axis(self) -> int:
        return 0 if self.split else 1

    def _turned(self, normals: Array) -> Array:
        return normals.T if self.split else normals

    def _noise(self, key: Words) -> Callable[[Any], Array]:
        """The normals at each position of the lanes' streams."""
        dim, axis = self.normals.size, self._input_axis
        pair = jnp.expand_dims(indices((dim + 1) // 2), 1 - axis)
        counters = [pair, *(jnp.expand_dims(word, axis) for word in key)]
        shape = jnp.broadcast_shapes(pair.shape, counters[1].shape)
        if not self.split:  # flat, as each row would end in a stretch of scalar code
            counters = computed_once([jnp.broadcast_to(a, shape).ravel() for a in counters])

        def at(position: Any) -> Array:
            pair, *words = counters
            both = streams.normal_pair((words[0], words[1]), position, pair, self.normals.dtype)
            both = computed_once(both if self.split else computed_once(both).reshape(shape))
            normals = jnp.concatenate([both.real, both.imag], axis)
            return jax.lax.slice_in_dim(normals, 0, dim, axis=axis)

        return at

    def _rank(self, normals: Array, live: Array) -> Array:
        x = normals
        if self.tables is not None:
            x = computed_once(self.tables.transform(normals, self._input_axis))
        (score,) = self.score.over_components()(*x, live) if self.split else self.score(x, live)
        return rank_of(score)


def gaussian_kernel(score: Callable[..., Any], inputs: StandardNormal | Tabulated) -> Kernel:
    dtype = jax.dtypes.canonicalize_dtype(float)
    normals = jax.ShapeDtypeStruct((inputs.dim,), dtype)
    names = inputs.names if isinstance(inputs, Tabulated) else None
    traced = trace_score(score, normals, names)
    _refuse_reading_past_the_end(traced, inputs.dim)
    split = inputs.dim <= _LARGEST_SPLIT_DIM and traced.program.is_small
    on_cpu = default_target().platform == "cpu"
    one_kernel = on_cpu and split and traced.over_components().fits_one_kernel
    tables = _tables_in(dtype, inputs) if isinstance(inputs, Tabulated) else None
    return GaussianKernel(traced, tables, normals, split, one_kernel, names)


def _refuse_reading_past_the_end(score: Traced, dim: int) -> None:
    """JAX would silently give the last entry for x[dim], as when a formula counts from 1."""
    jaxpr, written = opened(score.program.jaxpr)[0], {}
    x = jaxpr.invars[score.program.n_operands]
    for equation in jaxpr.eqns:
        name, (first, *rest) = equation.primitive.name, equation.invars or [None]
        if name == "select_n" and isinstance(rest[0], Literal):  # wraps a negative index
            written[equation.outvars[0]] = literal_value(rest[0])
        elif name == "dynamic_slice" and first is x and not isinstance(rest[0], Literal):
            index = written.get(rest[0], 0)
            if not -dim <= index < dim:
                raise ValueError(
                    f"score reads entry {index} of an array of {dim} inputs, numbered from 0."
                )


def _tables_in(dtype: Any, inputs: Tabulated) -> Tables:
    for title, marginal in zip(inputs._titles, inputs._marginals, strict=True):
        marginal.refuse_coarse_floats(title, dtype)
    return inputs._tables.astype(dtype)
