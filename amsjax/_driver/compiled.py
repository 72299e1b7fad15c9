"""Compiling a scheme's loop for a device, once."""

import collections
import concurrent.futures
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from amsjax._driver.machine import tree_bytes
from amsjax._driver.pool import Order, advance_pool, empty_pool
from amsjax._driver.scheme import Scheme
from amsjax._xla.fingerprint import digest
from amsjax._xla.kernels import cpu_options

_MOST_RUNS_PER_CALL = 4096
_HARVEST_BYTES = 2**23
_PROGRAMS_KEPT = 64


class Sizes(NamedTuple):
    pool_bytes: int
    report_bytes: int  # of one run
    runs_per_call: int


class Loop(NamedTuple):
    """A scheme, compiled."""

    empty_pool: Any
    advance_pool: Any
    pool_tree: Any
    digest: str  # of the program, whose inner state a saved pool is


_loops: collections.OrderedDict[Hashable, Loop] = collections.OrderedDict()
_sizes: dict[Hashable, Sizes] = {}


def order(runs: np.ndarray, room: int, ticks: int, more_to_come: bool) -> Order:
    """An order of the types that the compiled loop takes."""
    padded = np.zeros(room, np.int32)
    padded[: len(runs)] = runs
    return Order(padded, np.int32(len(runs)), np.int32(ticks), np.bool_(more_to_come))


def _signature(scheme: Scheme) -> Hashable:
    leaves, tree = jax.tree.flatten(scheme)
    return tree, tuple(map(jax.typeof, leaves)), jax.enable_x64.value


def sizes(scheme: Scheme) -> Sizes:
    """The memory that a scheme needs, found without compiling or allocating."""
    if (signature := _signature(scheme)) not in _sizes:
        pool = jax.eval_shape(empty_pool, scheme)
        report = jax.eval_shape(lambda s, work: s.report(work), scheme, pool.work)
        report_bytes = tree_bytes(report) // scheme.slots
        per_call = max(min(_MOST_RUNS_PER_CALL, _HARVEST_BYTES // report_bytes), scheme.slots)
        if len(_sizes) >= _PROGRAMS_KEPT:
            _sizes.clear()
        _sizes[signature] = Sizes(tree_bytes(pool), report_bytes, per_call)
    return _sizes[signature]


def lower_advance(scheme: Scheme, runs_per_call: int, sharding: Any) -> Any:
    """The main loop, lowered for the device of `sharding`."""
    arguments = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(
            leaf.shape, leaf.dtype, sharding=sharding, weak_type=getattr(leaf, "weak_type", False)
        ),
        (scheme, jax.eval_shape(empty_pool, scheme), order(np.zeros(0), runs_per_call, 0, False)),
    )
    return jax.jit(lambda *operands: advance_pool(*operands), donate_argnums=1).lower(*arguments)


def loop_for(scheme: Scheme, device: Any) -> Loop:
    """The loop of a scheme whose leaves are on `device`."""
    key = _signature(scheme), device
    if key not in _loops:
        sharding = jax.device_put(np.int32(0), device).sharding
        lowered = (
            jax.jit(lambda scheme: empty_pool(scheme), out_shardings=sharding).lower(scheme),
            lower_advance(scheme, sizes(scheme).runs_per_call, sharding),
        )
        plain = lowered[1]
        if scheme.tuning.teams > 1:  # a saved pool must serve any number of threads
            plain = lower_advance(scheme.on_one_thread(), sizes(scheme).runs_per_call, sharding)
        options = cpu_options(scheme.tuning.one_kernel) if device.platform == "cpu" else None
        # On other threads, so that this one stays in Python and hears Ctrl-C.
        compilers = concurrent.futures.ThreadPoolExecutor(2, "amsjax-compiler")
        try:
            empty, advance = compilers.map(lambda program: program.compile(options), lowered)
            _loops[key] = Loop(empty, advance, empty.out_tree, digest(plain.as_text()))
        finally:
            compilers.shutdown(wait=key in _loops)
        if len(_loops) > _PROGRAMS_KEPT:
            _loops.popitem(last=False)
    _loops.move_to_end(key)
    return _loops[key]
