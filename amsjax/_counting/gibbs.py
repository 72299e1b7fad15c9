"""Uniform truth assignments, scored by the clauses they satisfy (Walter §2.2, Algorithm 3).

A sweep keeps the number of true literals of every clause, so that drawing a variable afresh looks
only at the clauses it occurs in.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._driver.scheme import static
from amsjax._driver.tuning import Workload, default_target
from amsjax._particles.kernel import Kernel, Orders, Particles, rank_of
from amsjax._xla.kernels import as_one_kernel, computed_once, indices, put, take
from amsjax._xla.numerics import from_ordered
from amsjax._xla.threefry import Words, threefry

T = TypeVar("T")

# A CPU visits one clause at a time inside one kernel; a GPU needs more work in each launch.
_GPU_GROUP = 32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GibbsKernel(Kernel):
    """A state is a row of truth values. While they move they are held as [variable, lanes]."""

    clauses: Any  # [group, member]: where variables occur; padding names a scratch clause
    signs: Any  # 1 for a variable itself, −1 for its negation, 0 for padding
    first_group: Any  # of each variable, and then the number of groups
    negations: Any  # in each clause: its true literals when every variable is false
    on_cpu: bool = static()

    @property
    def problem(self) -> Any:
        """These tables depend on the device, so the settings hold a digest of the formula."""
        return ()

    @property
    def n_variables(self) -> int:
        return len(self.first_group) - 1

    @property
    def state(self) -> Any:
        return jax.ShapeDtypeStruct((self.n_variables,), bool)

    @property
    def score_dtype(self) -> np.dtype:
        return np.dtype(np.float32)

    @property
    def workload(self) -> Workload:
        return Workload(self.clauses.size // 4, self.n_variables, self.on_cpu)

    def draw(self, key: Words, live: Array) -> Particles:
        values, rank = self._fused(GibbsKernel._draw, key)
        return Particles(values.T, rank)

    def move(self, start: Particles, orders: Orders, n_moves: int) -> tuple[Particles, Array]:
        values, rank, changes = self._fused(
            lambda kernel, *rest: kernel._sweeps(*rest, n_moves), start.state.T, orders
        )
        return Particles(values.T, rank), changes

    def _fused(self, function: Callable[..., T], *arguments: Any) -> T:
        if self.on_cpu:
            return as_one_kernel(function, self, *arguments)
        return function(self, *arguments)

    def _draw(self, key: Words) -> tuple[Array, Array]:
        values = self._coins(key, 0)
        return values, rank_of(self._true_literals(values)[1].astype(jnp.float32))

    def _sweeps(self, values: Array, orders: Orders, n_sweeps: int) -> tuple[Array, Array, Array]:
        # A bar just above a whole number stands for the next one.
        below = jnp.floor(from_ordered(jnp.maximum(orders.bar, 0))).astype(jnp.int32)
        needed = computed_once(below + (rank_of(below.astype(jnp.float32)) < orders.bar))

        def sweep(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            coins = self._coins(orders.key, i)

            def redraw(variable: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
                values, counts, satisfied, changed = carry
                old = _row(values, variable)
                change = computed_once(_row(coins, variable).astype(self.signs.dtype) - old)
                after = satisfied + self._gain(counts, variable, change)
                allowed = after >= needed
                change = computed_once(jnp.where(allowed, change, 0))
                values = lax.dynamic_update_index_in_dim(values, old ^ (change != 0), variable, 0)
                counts = self._recount(counts, variable, change)
                return values, counts, jnp.where(allowed, after, satisfied), changed | change

            *state, changed = _repeat(self.n_variables, redraw, (*carry[:3], zeros))
            return *state, carry[3] + (changed != 0)

        zeros = jnp.zeros_like(needed)
        start = values, *self._true_literals(values), zeros
        values, _, satisfied, changes = _repeat(n_sweeps, sweep, start)
        return values, rank_of(satisfied.astype(jnp.float32)), changes

    def _coins(self, key: Words, sweep: Any) -> Array:
        word = indices(-(-self.n_variables // 32))[:, None]
        bits = computed_once(threefry((key[0][None], key[1][None]), sweep, word)[0])
        coins = bits[:, None] >> jnp.arange(32, dtype=jnp.uint32)[None, :, None] & 1 == 1
        return computed_once(coins.reshape(-1, len(key[0]))[: self.n_variables])

    def _true_literals(self, values: Array) -> tuple[Array, Array]:
        """Their number in each clause, and how many clauses have any."""

        def enter(variable: Array, counts: Array) -> Array:
            return self._recount(counts, variable, _row(values, variable).astype(counts.dtype))

        counts = jnp.broadcast_to(self.negations[:, None], (len(self.negations), values.shape[1]))
        counts = _repeat(self.n_variables, enter, counts)
        if not self.on_cpu:
            return counts, jnp.sum(counts > 0, axis=0, dtype=jnp.int32)
        zeros = jnp.zeros(values.shape[1], jnp.int32)  # a sum over rows would not vectorise
        return counts, _repeat(len(counts), lambda c, total: total + (_row(counts, c) > 0), zeros)

    def _gain(self, counts: Array, variable: Array, change: Array) -> Array:
        """How many more clauses would be satisfied if `change` were added to a variable."""

        def add(gain: Array, clauses: Array, signs: Array) -> Array:
            before = take(counts, clauses)
            difference = jnp.minimum(before + signs * change[None], 1) - jnp.minimum(before, 1)
            return gain + difference.sum(axis=0, dtype=jnp.int32)

        return self._over_occurrences(variable, add, jnp.zeros(len(change), jnp.int32))

    def _recount(self, counts: Array, variable: Array, change: Array) -> Array:
        def add(counts: Array, clauses: Array, signs: Array) -> Array:
            after = take(counts, clauses) + signs * change[None]
            return put(counts, clauses, after, jnp.ones(len(clauses), bool))

        return self._over_occurrences(variable, add, counts)

    def _over_occurrences(self, variable: Array, visit: Callable[..., T], start: T) -> T:
        def one_group(group: Array, carry: T) -> T:
            return visit(carry, _row(self.clauses, group), _row(self.signs, group)[:, None])

        first, stop = _row(self.first_group, variable), _row(self.first_group, variable + 1)
        return lax.fori_loop(first, stop, one_group, start)


def _row(table: Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(table, i, keepdims=False, allow_negative_indices=False)


def _repeat(times: int, body: Callable[[Array, Any], Any], start: Any) -> Any:
    return lax.fori_loop(jnp.int32(0), jnp.int32(times), body, start)


def gibbs_kernel(clauses: Sequence[frozenset[int]]) -> GibbsKernel:
    """The sampler over the variables that occur. No clause may hold both v and −v."""
    on_cpu = default_target().platform == "cpu"
    size = 1 if on_cpu else _GPU_GROUP
    occurrences: dict[int, list[tuple[int, int]]] = {}
    for i, clause in enumerate(clauses):
        for literal in clause:
            occurrences.setdefault(abs(literal), []).append((i, 1 if literal > 0 else -1))
    padding = (len(clauses), 0)
    lists = [occurrences[variable] for variable in sorted(occurrences)] or [[padding]]
    lists = [entries + [padding] * (-len(entries) % size) for entries in lists]
    where, signs = np.concatenate(lists).astype(np.int32).T.reshape(2, -1, size)
    first_group = np.cumsum([0, *(len(entries) // size for entries in lists)], dtype=np.int32)
    negations = np.array([*(sum(v < 0 for v in clause) for clause in clauses), 0], np.int32)
    small = np.int8 if max(map(len, clauses), default=0) < 127 else np.int32
    return GibbsKernel(where, signs.astype(small), first_group, negations.astype(small), on_cpu)
