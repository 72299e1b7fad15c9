"""Simulating lineages again, this time keeping the states."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._driver.tuning import Tuning
from amsjax._errors import AmsError
from amsjax._lanes.chain import IDLE, IN_B, State
from amsjax._lanes.family import Lineage
from amsjax._lanes.lanes import Lanes, Stepper
from amsjax._xla.kernels import as_one_kernel, cpu_options, indices, written_for

_TICKS_PER_CALL = 64
_FILM_BYTES = 2**26


class Routes(NamedTuple):
    """One lineage for each lane, as arrays [lane, piece]. After the last piece, `kept` is 0."""

    run: Array
    ancestor: Array
    stream: Array
    kept: Array  # the states that each piece adds; its last one opens the next piece


class Progress(NamedTuple):
    lanes: Lanes
    piece: Array
    arrived: Array  # whether the path is in B at the very step where it should be


def retrace(
    stepper: Stepper, runs: Sequence[int], lineages: Sequence[Lineage], stride: int
) -> list[Any]:
    """Every `stride`-th state of each path, and its last one, as the rules see them."""
    by_length = sorted(range(len(runs)), key=lambda i: sum(lineages[i].steps))
    width = 1 << max((len(lineage.steps) for lineage in lineages), default=0).bit_length()
    paths: list[Any] = [None] * len(runs)
    for first in range(0, len(runs), stepper.tuning.lanes):
        batch = by_length[first : first + stepper.tuning.lanes]
        routes = _routes([(runs[i], lineages[i]) for i in batch], stepper.tuning.lanes, width)
        for i, path in zip(batch, _follow(stepper, routes, len(batch), stride), strict=True):
            paths[i] = stepper.chain.unflatten_all(path)
    return paths


def _routes(batch: Sequence[tuple[int, Lineage]], n_lanes: int, width: int) -> Any:
    routes: Any = Routes(
        *np.zeros((2, n_lanes), np.int32), *np.zeros((2, n_lanes, width), np.int32)
    )
    for lane, (run, lineage) in enumerate(batch):
        kept = np.array(lineage.steps)
        kept[-1] += 1
        size = np.count_nonzero(kept)
        routes.run[lane], routes.ancestor[lane] = run, lineage.streams[0]
        routes.stream[lane, :size] = np.array(lineage.streams)[kept > 0]
        routes.kept[lane, :size] = kept[kept > 0]
    return routes


def _follow(stepper: Stepper, routes: Any, n_paths: int, stride: int) -> list[Any]:
    lengths = routes.kept.sum(axis=1, dtype=np.int64)
    pieces: list[list[State]] = [[] for _ in range(n_paths)]
    seen = np.zeros_like(lengths)
    progress = _compiled(_set_off, stepper.tuning)(stepper, routes)
    while (seen < lengths).any():
        progress, (films, wanted) = _compiled(_film, stepper.tuning)(stepper, routes, progress)
        films, wanted = jax.device_get((films, wanted))
        for lane in np.flatnonzero(seen < lengths):
            ticks, frames = np.nonzero(wanted[:, :, lane])
            steps = seen[lane] + np.arange(len(ticks))
            keep = (steps % stride == 0) | (steps == lengths[lane] - 1)
            pieces[lane].append(tuple(film[ticks[keep], frames[keep], lane] for film in films))
            seen[lane] += len(ticks)
    if not np.asarray(progress.arrived)[:n_paths].all():
        raise AmsError(
            "Simulating a reactive path again did not give the same path. "
            "Paths need a step that is a pure function of its key and state."
        )
    return [tuple(map(np.concatenate, zip(*path, strict=True))) for path in pieces]


def _set_off(stepper: Stepper, routes: Routes) -> Progress:
    state = stepper.first_states(routes.run, routes.ancestor)
    # One start for all lanes: XLA would share work with a second, and so round differently.
    lanes = stepper.idle_lanes(len(routes.run))._replace(state=state, ahead=state)
    lanes = lanes.launch(routes.kept[:, 0] > 0, state, routes.stream[:, 0], jnp.inf, -jnp.inf)
    return Progress(lanes, jnp.zeros_like(routes.run), jnp.zeros_like(routes.run, bool))


@functools.cache
def _compiled(function: Callable[..., Any], tuning: Tuning) -> Any:
    """With the options of the runs themselves, or wider vectors would round sums differently."""
    options = cpu_options(tuning.one_kernel) if tuning.on_cpu else None
    return jax.jit(function, compiler_options=options)


def _film(stepper: Stepper, routes: Routes, progress: Progress) -> tuple[Progress, Any]:
    """Some ticks, with their states [tick, step, lane] and which of those are on the path."""
    tuning = stepper.tuning
    affordable = _FILM_BYTES // (tuning.lanes * tuning.block * stepper.chain.state_bytes)
    n_ticks = 1 if stepper.chain.calls_host else min(max(affordable, 1), _TICKS_PER_CALL)

    def ticks(stepper: Stepper, routes: Routes, progress: Progress) -> tuple[Progress, Any]:
        return lax.scan(lambda now, _: _tick(stepper, routes, now), progress, length=n_ticks)

    # The same emitter as in the runs themselves, so that it rounds the same way.
    arguments = stepper, routes, progress
    with written_for(tuning.on_cpu, has_options=True):
        return as_one_kernel(ticks, *arguments) if tuning.one_kernel else ticks(*arguments)


def _tick(stepper: Stepper, routes: Routes, now: Progress) -> tuple[Progress, Any]:
    lane, block = indices(len(routes.run)), stepper.tuning.block
    kept = routes.kept[lane, now.piece]
    left = kept - now.lanes.seen
    lanes, film = stepper.film_block(now.lanes, routes.run)
    # A lane that ended early has left its path; counting it on lets the host's loop end.
    lanes = lanes._replace(seen=jnp.where(lanes.seen == kept, kept, now.lanes.seen + block))
    is_last = routes.kept[lane, now.piece + 1] == 0
    over = ~now.lanes.idle & (left < block + is_last)
    piece = now.piece + (over & ~is_last)
    arrived = now.arrived | over & is_last & (lanes.ending == IN_B) & (lanes.seen == kept)
    fork = tuple(frames[jnp.clip(left, 0, block - 1), lane] for frames in film)
    lanes = lanes.launch(over, fork, routes.stream[lane, piece], jnp.inf, -jnp.inf)
    wanted = (indices(block)[:, None] < left) & ~now.lanes.idle
    return Progress(lanes.mark(over & is_last, IDLE), piece, arrived), (film, wanted)
