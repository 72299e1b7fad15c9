"""States of A that free trajectories reach once they have forgotten the start.

These trajectories pass through B like any other place, as a transient from the start may cross it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._lanes.chain import GOING, IN_A, Chain, State
from amsjax._problems.streams import stream_key
from amsjax._xla.kernels import indices, select

_BLOCK = 16
_BLOCKS_PER_CALL = 16  # so that Ctrl-C is heard
_LOOK_EVERY = 7  # steps; the very last state in A would be one about to leave


class Roaming(NamedTuple):
    state: State
    steps: Array
    in_a: Array
    exits: Array
    seen: State  # in A, after enough exits
    has_seen: Array


def settled_states(
    chain: Chain, root: Array, n_trajectories: int, n_exits: int, most_steps: float
) -> Any:
    """A state from each trajectory that left A `n_exits` times in `most_steps`, or None."""
    roaming = None
    for _ in range(int(most_steps // (_BLOCK * _BLOCKS_PER_CALL)) + 1):
        try:
            roaming = roaming or _begin(chain, root, np.arange(n_trajectories, dtype=np.int32))
            roaming = _roam(chain, root, roaming, np.int32(n_exits))
            has_seen = np.asarray(roaming.has_seen)
        except Exception:
            if not chain.calls_host:
                raise
            return None  # outside code need not work beyond B
        if has_seen.mean() > 0.5:
            break
    if roaming is None or not has_seen.any():
        return None
    # As many rows whatever the outcome, so that the next call compiles nothing.
    rows = np.resize(np.flatnonzero(has_seen), n_trajectories)
    return chain.unflatten([np.asarray(column)[rows] for column in roaming.seen])


@jax.jit
def _begin(chain: Chain, root: Array, run: Array) -> Roaming:
    state, zero = chain.begin(stream_key(root, run, 0), run), jnp.zeros_like(run)
    return Roaming(state, zero, zero > 0, zero, state, zero > 0)


@jax.jit
def _roam(chain: Chain, root: Array, roaming: Roaming, n_exits: Array) -> Roaming:
    key = stream_key(root, indices(len(roaming.steps)), 0)

    def one_step(now: Roaming, noise: Any) -> tuple[Roaming, None]:
        ending = chain.inspect(now.state).ending
        in_a, sound = ending == IN_A, ending <= GOING  # one that blows up beyond B stays there
        exits = now.exits + (now.in_a & ~in_a).astype(jnp.int32)
        looks = in_a & (exits >= n_exits) & (now.steps % _LOOK_EVERY == 0)
        state = select(sound, chain.step(noise, now.state, sound), now.state)
        seen = select(looks, now.state, now.seen)
        return Roaming(state, now.steps + 1, in_a, exits, seen, now.has_seen | looks), None

    def one_block(_: Array, now: Roaming) -> Roaming:
        noise = chain.draw_noise(key, now.steps, _BLOCK)
        return lax.scan(lambda now, i: one_step(now, noise(i)), now, indices(_BLOCK))[0]

    return lax.fori_loop(0, _BLOCKS_PER_CALL, one_block, roaming)
