"""Several threads on one run.

XLA runs two loops of one program side by side only by chance, but two programs always. So each
share of a tick is a call of its own, made by whichever thread is free.
"""

import concurrent.futures
import functools
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._driver.pool import Pool
from amsjax._driver.scheme import Scheme
from amsjax._xla.kernels import written_for
from amsjax._xla.settings import permissive

Leaves = list[Array]

_SECONDS_PER_SHARE = 5e-4  # for less, a call costs more than a second thread gains


class Stint(NamedTuple):
    pool: Pool
    ticks: int
    steps: int
    is_done: bool


class Teams(NamedTuple):
    """`Scheme.share` and `Scheme.joined`, compiled.

    They take plain lists of arrays, since comparing a scheme's structure takes as long as a share.
    """

    share: Any
    joined: Any

    @staticmethod
    def lowered(scheme: Scheme, work: Any) -> list[Any]:
        """The two programs, given the shapes of a scheme and of its work on their device."""
        (numbers, scheme_tree), (state, work_tree) = map(jax.tree.flatten, (scheme, work))
        share_tree = None

        def share(numbers: Leaves, state: Leaves, part: Array) -> Leaves:
            nonlocal share_tree
            done = jax.tree.unflatten(scheme_tree, numbers).share(
                jax.tree.unflatten(work_tree, state), part
            )
            leaves, share_tree = jax.tree.flatten(done)
            return leaves

        def joined(numbers: Leaves, state: Leaves, shares: list[Leaves]) -> tuple[Leaves, Array]:
            scheme, work = (
                jax.tree.unflatten(scheme_tree, numbers),
                jax.tree.unflatten(work_tree, state),
            )
            stacked = [jnp.stack(parts) for parts in zip(*shares, strict=True)]
            after = scheme.joined(work, jax.tree.unflatten(share_tree, stacked))
            steps = scheme.effort(after) - scheme.effort(work)
            return jax.tree.leaves(after), jnp.stack([steps, scheme.done(after).all()])

        def shaped(like: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=state[0].sharding)

        with written_for(cpu=True, has_options=True):
            first = jax.jit(share).lower(numbers, state, shaped(np.int32(0)))
            shares = [list(map(shaped, first.out_info))] * len(scheme.tuning.shares)
            return [first, jax.jit(joined, donate_argnums=1).lower(numbers, state, shares)]

    def advance(self, scheme: Scheme, pool: Pool, until: float) -> Stint:
        """Go on until that time or the end of the run."""
        numbers, (state, work_tree) = jax.tree.leaves(scheme), jax.tree.flatten(pool.work)
        parts = _parts(len(scheme.tuning.shares), state[0].sharding)
        ticks, steps, x64 = 0, 0, jax.enable_x64.value

        def take_shares(waiting: Iterator[int]) -> None:
            for number in waiting:
                shares[number] = self.share(numbers, state, parts[number])
                shares[number][0].block_until_ready()

        def help_out(waiting: Iterator[int]) -> None:
            with jax.enable_x64(x64), permissive():
                take_shares(waiting)

        shares: list[Any] = [None] * len(parts)
        n_helpers = scheme.tuning.teams - 1
        while True:
            waiting = iter(range(len(parts)))
            helpers = [_threads(n_helpers).submit(help_out, waiting) for _ in range(n_helpers)]
            take_shares(waiting)
            for helper in helpers:
                helper.result()
            state, news = self.joined(numbers, state, shares)
            effort, is_done = np.asarray(news).tolist()
            ticks, steps = ticks + 1, steps + effort
            if is_done or time.perf_counter() >= until:
                return Stint(
                    pool._replace(work=jax.tree.unflatten(work_tree, state)), ticks, steps, is_done
                )


def teams_pay(scheme: Scheme, seconds_per_tick: float) -> bool:
    """Short paths leave teams too little to do. The runs are the same either way."""
    return seconds_per_tick > _SECONDS_PER_SHARE * len(scheme.tuning.shares)


@functools.cache
def _threads(count: int) -> concurrent.futures.Executor:
    return concurrent.futures.ThreadPoolExecutor(count, "amsjax-team")


@functools.cache
def _parts(count: int, sharding: Any) -> list[Array]:
    return jax.device_put(list(np.arange(count, dtype=np.int32)), sharding)
