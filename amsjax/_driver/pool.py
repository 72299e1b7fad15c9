"""The compiled loop: a pool of slots, each of which takes the next run when its own has ended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from amsjax._driver.scheme import Scheme
from amsjax._estimates.runs import Columns
from amsjax._xla.kernels import (
    as_one_kernel,
    blank_table,
    count,
    count_before,
    indices,
    put,
    take,
    written_for,
)

VACANT = -1


class Pool(NamedTuple):
    """Everything that persists from one call to the next."""

    work: Any
    run: Array  # the number of the run in each slot, or VACANT


class Order(NamedTuple):
    """What one call may do: start the first `size` of `runs`, within `ticks` ticks."""

    runs: Any
    size: Any
    ticks: Any  # None under a user's jax.jit, where there is no limit
    more_to_come: Any  # if so, return for more runs as soon as a slot would stay vacant


class Harvest(NamedTuple):
    """What one call did."""

    reports: Any  # in the order of finishing; the first `size` rows count
    runs: Array
    size: Array
    started: Array
    ticks: Array
    busy: Array  # whether some run is still under way
    effort: Array | None = None  # the steps taken, if the scheme counts them


def empty_pool(scheme: Scheme) -> Pool:
    return Pool(scheme.blank(), jnp.full(scheme.slots, VACANT, jnp.int32))


def advance_pool(scheme: Scheme, pool: Pool, order: Order) -> tuple[Pool, Harvest]:
    """Carry out an order."""

    def loop(scheme: Scheme, pool: Pool, order: Order) -> tuple[Pool, Harvest]:
        def goes_on(carry: tuple[Pool, Harvest]) -> Array:
            pool, harvest = carry
            runs_left = harvest.started < order.size
            starved = order.more_to_come & (pool.run == VACANT).any()
            in_time = order.ticks is None or harvest.ticks < order.ticks
            return (runs_left | harvest.busy & ~starved) & in_time

        zero = jnp.int32(0)
        capacity = len(order.runs) + scheme.slots
        tables = blank_table((jax.eval_shape(scheme.report, pool.work), pool.run), capacity)
        harvest = Harvest(*tables, zero, zero, zero, (pool.run != VACANT).any())
        before = scheme.effort(pool.work)
        pool, harvest = lax.while_loop(
            goes_on, lambda c: _one_round(scheme, *c, order), (pool, harvest)
        )
        if before is not None and (after := scheme.effort(pool.work)) is not None:
            harvest = harvest._replace(effort=after - before)
        return pool, harvest

    tuning = scheme.tuning
    large_rows, has_options = tuning.on_cpu and tuning.is_costly, order.ticks is not None
    with written_for(tuning.on_cpu, large_rows, has_options):
        if tuning.one_kernel:
            return as_one_kernel(loop, scheme, pool, order)
        return loop(scheme, pool, order)


def _one_round(scheme: Scheme, pool: Pool, harvest: Harvest, order: Order) -> tuple[Pool, Harvest]:
    vacant = pool.run == VACANT
    place = harvest.started + count_before(vacant)
    fresh = vacant & (place < order.size)
    run = jnp.where(fresh, take(order.runs, jnp.where(fresh, place, 0)), pool.run)
    work = scheme.start(pool.work, fresh, run)

    ticks: Any = scheme.round_ticks
    # A GPU runs a loop of known length without asking the host.
    if order.ticks is not None and scheme.tuning.on_cpu:
        ticks = jnp.minimum(ticks, order.ticks - harvest.ticks)
    work = scheme.end_round(lax.fori_loop(0, ticks, lambda _, work: scheme.tick(work), work))

    finished = scheme.done(work) & (run != VACANT)
    rows = harvest.size + count_before(finished)
    tables = put((harvest.reports, harvest.runs), rows, (scheme.report(work), run), finished)
    run = jnp.where(finished, VACANT, run)
    return Pool(work, run), Harvest(
        *tables,
        size=harvest.size + count(finished),
        started=harvest.started + count(fresh),
        ticks=harvest.ticks + ticks,
        busy=(run != VACANT).any(),
    )


def run_traced(scheme: Scheme, n_runs: int) -> Columns:
    """All runs as one pure loop, for use under `jax.jit` and `jax.vmap`."""

    def run_all(scheme: Scheme) -> Any:
        order = Order(indices(n_runs), n_runs, ticks=None, more_to_come=False)
        _, harvest = advance_pool(scheme, empty_pool(scheme), order)
        by_run = jnp.argsort(harvest.runs[:n_runs])
        return jax.tree.map(lambda column: column[by_run], harvest.reports)

    # A CPU gains nothing from lanes of lanes, and vmap must not reach inside a single kernel.
    mappable = jax.custom_batching.sequential_vmap(run_all) if scheme.tuning.on_cpu else run_all
    return scheme.columns(mappable(scheme))
