"""A trial of plain paths, to learn whether B is rare and where the process lingers meanwhile."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._lanes.chain import GOING, IN_B, Chain, trace_chain
from amsjax._lanes.rules import RULES
from amsjax._problems.streams import root_key, side_key, stream_key
from amsjax._problems.transition import Transition
from amsjax._rates.sampling import without_dead_ends
from amsjax._xla.kernels import indices, select

_PATHS, _STRETCH = 128, 1024  # steps
_FEWEST_STRETCHES, _MOST_STRETCHES = 32, 256
_STEADY = 0.25  # how far from a half the share of levels below the earlier median may be


class Survey(NamedTuple):
    problem: Transition  # in which a state with no way out is an error
    is_quick: bool  # whether plain paths soon end, in B or in an error
    usual_level: float | None  # the median of those that go on, unless it drifts
    early_share: float  # of the paths that reached B at first, beyond the later rate


def survey(key: Any, problem: Transition) -> Survey:
    """The problem is a jump process with no A and no horizon."""
    problem = without_dead_ends(problem, needs_a=False)
    chain, paths = trace_chain(problem, RULES), indices(_PATHS)
    root = root_key(side_key(side_key(side_key(key))))
    state = jax.jit(lambda chain: chain.begin(stream_key(root, paths, 0), paths))(chain)
    levels, arrivals = [], []
    for stretch in range(1, _MOST_STRETCHES + 1):
        state, level, ending = jax.device_get(_advance(chain, root, state, np.int32(stretch)))
        levels.append(level)
        arrivals.append(np.mean(ending == IN_B))
        if (ending > GOING).any() or arrivals[-1] > 0.9:
            return Survey(problem, True, None, 0.0)
        if stretch >= _FEWEST_STRETCHES and stretch.bit_count() == 1:
            usual = _steady_median(np.array(levels)[stretch // 4 :, ending == GOING])
            if usual is not None:
                late = arrivals[-1] - arrivals[stretch // 2 - 1]
                early = arrivals[-1] - 2 * late
                is_clear = early > 3 * np.sqrt(arrivals[-1] / _PATHS)
                return Survey(problem, False, usual, early if is_clear else 0.0)
    return Survey(problem, False, None, 0.0)


def _steady_median(levels: np.ndarray) -> float | None:
    """Of levels [stretch, path], if the last are like the first, and some lie above it."""
    first, last = levels[: len(levels) // 3], levels[-(len(levels) // 3) :]
    median = np.median(first)
    below, not_above = np.mean(last < median), np.mean(last <= median)
    if below > 0.5 + _STEADY or not_above < 0.5 - _STEADY:
        return None
    if (last > np.median(last)).any() or not (last < last.max()).any():
        return float(np.median(last))
    return float(last[last < last.max()].max())


@jax.jit
def _advance(chain: Chain, root: Array, state: Any, stream: Array) -> tuple[Any, Array, Array]:
    key = stream_key(root, indices(_PATHS), stream)

    def one_step(i: Array, state: Any) -> Any:
        going = chain.inspect(state).ending == GOING
        noise = chain.draw_noise(key, jnp.full(_PATHS, i, jnp.int32), 1)(np.int32(0))
        return select(going, chain.step(noise, state, going), state)

    # An odd number of steps, as the parity of a count may follow that of the jumps.
    state = lax.fori_loop(0, _STRETCH - 1, one_step, state)
    return state, *chain.inspect(state)[:2]
