"""Reading and writing tables, and compiling a whole loop into one CPU kernel."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from amsjax._xla.jaxprs import all_equations

T = TypeVar("T")

# Compiler options for a program that runs once, on a few rows.
UNOPTIMISED: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
}

_inside_one_kernel = contextvars.ContextVar("inside_one_kernel", default=False)


class Style(NamedTuple):
    """What code is meant for. It is right on any device and for any table."""

    on_cpu: bool = True
    large_rows: bool = False
    has_options: bool = False  # whether it will be compiled with `cpu_options`


_style = contextvars.ContextVar("style", default=Style())  # noqa: B039


@contextlib.contextmanager
def written_for(cpu: bool, large_rows: bool = False, has_options: bool = False) -> Iterator[None]:
    """Set the `Style` of the code that is traced meanwhile."""
    token = _style.set(Style(cpu, large_rows, has_options))
    try:
        yield
    finally:
        _style.reset(token)


def as_one_kernel(function: Callable[..., T], *args: Any, has_options: bool = False) -> T:
    """Call `function`, asking XLA:CPU to emit it, loops and all, as one native function.

    Otherwise the runtime dispatches every fusion, at a cost above that of stepping a hundred
    lanes. The emitter knows no scatter, sort or custom call, and vmap must not reach it.
    `function` must take every traced value as an argument. `has_options` says that the program
    will be compiled with `cpu_options`.
    """
    if _inside_one_kernel.get():
        return function(*args)
    has_options |= _style.get().has_options
    token = _inside_one_kernel.set(True)
    try:
        # The emitter of JAX 0.10 aborts on a parameter that nothing reads, so read them all.
        kernel = jax.jit(lambda *operands: function(*computed_once(operands)))
        if has_options or not _may_call_a_library(kernel.trace(*args).jaxpr):
            return set_xla_metadata(kernel(*args), xla_cpu_small_call="true", inlineable="false")
    finally:
        _inside_one_kernel.reset(token)
    return function(*args)


def cpu_options(one_kernel: bool) -> dict[str, Any]:
    """Compiler options, which only an outermost `jax.jit` accepts."""
    # XLA stops at 256 bits unless asked; on a CPU without wider vectors this changes nothing.
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    return options | {"xla_cpu_experimental_ynn_fusion_type": ""} if one_kernel else options


def _may_call_a_library(jaxpr: Any) -> bool:
    """XLA hands large reductions of floats to a library, which a single kernel cannot call."""
    return any(
        equation.primitive.name.startswith(("reduce_", "dot_"))
        and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating)
        for equation in all_equations(jaxpr)
    )


def computed_once(values: T) -> T:
    """Make XLA store these values, where it would compute them again inside each consumer."""
    if not _style.get().on_cpu:  # a GPU fuses several outputs, and a store would cost it a launch
        return values
    # JAX 0.10 drops the barrier before it fuses, but stops at a call that it may not inline.
    return set_xla_metadata(jax.jit(lax.optimization_barrier)(values), inlineable="false")


def only_if(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition` holds. Unlike `lax.cond`, a loop updates tables in place.

    XLA does, condition or not, whatever depends only on parts of `value` that stay the same.
    """
    return lax.fori_loop(0, condition.astype(jnp.int32), lambda _, value: update(value), value)


def select(mask: Array, chosen: T, otherwise: T) -> T:
    """`jnp.where` over pytrees, with `mask` along the leading axes of each leaf."""

    def select_leaf(new: Any, old: Array) -> Array:
        if new is old:
            return old
        return jnp.where(mask.reshape(mask.shape + (1,) * (old.ndim - mask.ndim)), new, old)

    return jax.tree.map(select_leaf, chosen, otherwise)


def disguised(values: T, hidden_true: Array) -> T:
    """The same values, for the old side of a select whose result takes their place.

    LLVM 22, in JAX 0.10, makes a masked store of such a select, which is very slow on AMD's Zen 1
    to 3 (llvm-project issue 213195). `hidden_true` is a flag that it cannot know to be set.
    """

    def times_one(leaf: Array) -> Array:
        is_real = any(jnp.issubdtype(leaf.dtype, kind) for kind in (jnp.floating, jnp.integer))
        return leaf * hidden_true.astype(leaf.dtype) if is_real else leaf

    return jax.tree.map(times_one, values) if _inside_one_kernel.get() else values


def _unsigned(index: Array) -> Array:
    """XLA clamps every index, and an unsigned one at one end only."""
    return index.astype(np.uint32) if _inside_one_kernel.get() else index


def take(table: T, rows: Array) -> T:
    """Read `rows`, which must be in bounds, from each leaf of `table`."""
    if rows.size == 1:
        row = _unsigned(rows.reshape(()))
        return jax.tree.map(
            lambda c: lax.dynamic_slice_in_dim(c, row, 1, allow_negative_indices=False).reshape(
                rows.shape + c.shape[1:]
            ),
            table,
        )
    return jax.tree.map(
        lambda column: column.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False),
        table,
    )


def put(table: T, rows: Array, values: T, mask: Array) -> T:
    """Write `values` to `rows` where `mask` holds. The table's last row is scratch space.

    Masked writes go to that row, which spares a branch or a read of the old value.
    """
    if _style.get().large_rows or (_inside_one_kernel.get() and len(rows) > 1):
        return update_where(
            mask, lambda old, _, new, on: put(old, new[0], new[1], on), table, (rows, values)
        )
    rows = jnp.where(mask, rows, jax.tree.leaves(table)[0].shape[0] - 1)
    if len(rows) == 1:
        return put_row(table, rows[0], values)

    def write(column: Array, new: Array) -> Array:
        return column.at[rows].set(new, mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(write, table, values)


def put_row(table: T, row: Array, values: T) -> T:
    """Write `values`, a table of one row, at `row`, which must be in bounds."""

    def write(column: Array, new: Array) -> Array:
        index = _unsigned(row)
        return lax.dynamic_update_slice_in_dim(column, new, index, 0, allow_negative_indices=False)

    return jax.tree.map(write, table, values)


def update_where(mask: Array, update: Callable[..., T], tables: T, values: Any) -> T:
    """Return `update(tables, lanes, values, mask)`, which must change nothing for masked lanes.

    A CPU writes one entry at a time anyway, so inside one kernel, or for large rows, the update
    is applied to one lane after another, and only where the mask is set.
    """
    if not _inside_one_kernel.get() and not _style.get().large_rows:
        return update(tables, indices(len(mask)), values, mask)

    def entry(array: Array, i: Array) -> Array:
        return lax.dynamic_slice_in_dim(array, _unsigned(i), 1, allow_negative_indices=False)

    def enlist(lane: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        listed, size = carry
        listed = lax.dynamic_update_slice(
            listed, lane[None], [_unsigned(size)], allow_negative_indices=False
        )
        return listed, size + entry(mask, lane)[0]

    def update_one(i: Array, tables: T) -> T:
        lane = entry(listed, i)
        one = jax.tree.map(lambda array: entry(array, lane[0]), values)
        with written_for(_style.get().on_cpu):
            return update(tables, lane, one, jnp.ones(1, bool))

    zero = jnp.int32(0)
    mask, values = computed_once((mask, values))
    if len(mask) == 1:
        listed, size = indices(1), count(mask)
    elif _inside_one_kernel.get():
        listed, size = lax.fori_loop(zero, jnp.int32(len(mask)), enlist, (indices(len(mask)), zero))
    else:
        listed, size = jnp.flatnonzero(mask, size=len(mask)).astype(jnp.int32), count(mask)
    return lax.fori_loop(zero, size, update_one, tables)


def blank_table(like: T, rows: int) -> T:
    """Zeros for `rows` rows and a scratch row, with the entries of `like`, itself a table."""
    return jax.tree.map(lambda leaf: jnp.zeros((rows + 1, *leaf.shape[1:]), leaf.dtype), like)


def count_before(mask: Array) -> Array:
    """For each entry, the sum of the flags or counts before it along the last axis."""
    counts = mask.astype(jnp.int32)
    if not _inside_one_kernel.get():
        return jnp.cumsum(counts, axis=-1, dtype=jnp.int32) - counts
    # XLA's cumulative sum is a windowed reduction, several times slower than this plain loop.
    _, before = lax.scan(
        lambda total, entry: (total + entry, total),
        jnp.zeros(mask.shape[:-1], jnp.int32),
        jnp.moveaxis(counts, -1, 0),
    )
    return jnp.moveaxis(before, 0, -1)


def count(mask: Array) -> Array:
    """How many entries along the last axis are set, as int32 whether or not x64 is on."""
    return jnp.sum(mask, axis=-1, dtype=jnp.int32)


def indices(size: int) -> Array:
    """0, 1, ..., size - 1, as int32 whether or not x64 is on."""
    return jnp.arange(size, dtype=jnp.int32)
