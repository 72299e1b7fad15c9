"""Paths from refreshed states of A, with normals that the caller chooses."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from amsjax._lanes.chain import GOING, IN_A, IN_B, Chain, State, trace_chain
from amsjax._lanes.rules import RULES
from amsjax._problems.refreshing import of_normals
from amsjax._problems.streams import stream_key
from amsjax._problems.transition import Transition
from amsjax._xla.kernels import indices

PATHS = 8192  # of one call
_SQUAD = 64  # those that step together
_MOST_LOOKS = 256  # for each path, on average
_SIGMAS, _SHIFT_THAT_MATTERS = 6, 0.01


class ShortPaths:
    def __init__(
        self,
        problem: Transition,
        states: Any,
        refresh: Callable[..., Any],
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.states, self.refresh, self.rng = problem, states, refresh, rng
        self.chain, self.lane_steps = trace_chain(problem, RULES), 0
        self._begin: Any = jax.jit(self._first_states)

    def arrive(self, rows: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """After how many looks each path is in B, or 0. Large normals may well break a model."""
        state = list(map(np.array, self._begin(self._at(rows), normals)[1]))
        endings, looks, waiting = np.full(PATHS, GOING), np.zeros(PATHS, int), np.arange(PATHS)
        for _ in range(_MOST_LOOKS * PATHS // _SQUAD):
            if not len(squad := waiting[:_SQUAD]):
                break
            moved, ending = self._look(state, np.resize(squad, _SQUAD))
            endings[squad], looks[squad] = ending[: len(squad)], looks[squad] + 1
            for column, new in zip(state, moved, strict=True):
                column[squad] = new[: len(squad)]
            # These go first, so that the long paths are not left to the end.
            waiting = np.concatenate([squad[endings[squad] == GOING], waiting[_SQUAD:]])
        return np.where(endings == IN_B, looks, 0)

    def came_from_b(self, rows: np.ndarray, normals: np.ndarray, n_looks: int) -> np.ndarray:
        """Whether each start was in B lately. With opposite velocities, a path runs backward."""
        padded = np.resize(np.arange(len(rows)), PATHS)
        first, found = jax.device_get(self._begin(self._at(rows[padded]), -normals[padded])[1]), []
        for lanes in np.arange(len(rows)).reshape(-1, _SQUAD):
            state, was_in_b = tuple(column[lanes] for column in first), np.zeros(_SQUAD, bool)
            for _ in range(n_looks):
                state, ending = self._look(state, np.arange(_SQUAD))
                was_in_b |= ending == IN_B
            found.append(was_in_b)
        return np.concatenate(found)

    def require_a_sound_refresh(self, n_normals: int) -> None:
        """It must keep a state in A, and leave the law of the next one as it was."""
        rows = self.rng.integers(len(jax.tree.leaves(self.states)[0]), size=PATHS)
        normals = self.rng.standard_normal((PATHS, n_normals), np.float32)
        plain, refreshed, ending = jax.device_get(self._begin(self._at(rows), normals))
        if (ending != IN_A).mean() > _SHIFT_THAT_MATTERS / 10:  # a few may round across its edge
            raise ValueError(
                "refresh takes states out of A, which would bias the rate. With refresh, define A "
                "by the positions alone."
            )
        # Each state once, so that the differences are independent.
        rows = np.unique(rows, return_index=True)[1]
        for old, new in zip(
            self._squares(plain, rows), self._squares(refreshed, rows), strict=True
        ):
            error = np.std(new - old) / len(rows) ** 0.5
            if abs(np.mean(new - old)) > max(_SIGMAS * error, _SHIFT_THAT_MATTERS * old.mean()):
                raise ValueError(
                    "refresh does not draw from the stationary law, which would bias the rate: "
                    f"part of the state comes out with {new.mean() / old.mean():.3g} times its "
                    "usual mean square. Check its temperature and masses, and that burn_in is long "
                    "enough for the trajectories to warm up."
                )

    def _squares(self, state: State, rows: np.ndarray) -> list[np.ndarray]:
        """Of each leaf after one look, by which time an integrator has applied its constraints."""
        squads = np.resize(rows, (-(-len(rows) // _SQUAD), _SQUAD))
        moved = [self._look(state, squad)[0] for squad in squads]
        x = self.chain.unflatten([np.concatenate(parts) for parts in zip(*moved, strict=True)])
        return [
            np.square(leaf[: len(rows)], dtype=float).reshape(len(rows), -1).sum(axis=1)
            for leaf in jax.tree.leaves(x)
        ]

    def _first_states(self, states: Any, normals: Array) -> tuple[State, State, Array]:
        """As they were, refreshed, and the ending of the latter."""

        def flat(starts: Any) -> State:
            problem, run = (
                dataclasses.replace(self.problem, start=Partial(_own, starts)),
                indices(PATHS),
            )
            return trace_chain(problem, RULES).begin(
                stream_key(jnp.zeros(2, jnp.uint32), run, 0), run
            )

        def refreshed(pair: Any) -> Any:
            return of_normals(self.refresh, pair[0])[1](pair[1])

        state = flat(lax.map(refreshed, (states, normals), batch_size=_SQUAD))
        return flat(states), state, self.chain.inspect(state).ending

    def _at(self, rows: np.ndarray) -> Any:
        return jax.tree.map(lambda leaf: leaf[rows], self.states)

    def _look(self, state: Any, lanes: np.ndarray) -> tuple[State, np.ndarray]:
        self.lane_steps += _SQUAD
        root = self.rng.integers(2**32, size=2, dtype=np.uint32)
        return jax.device_get(_look(self.chain, tuple(column[lanes] for column in state), root))


def _own(starts: Any, key: Array, _run: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[_run], starts)


@jax.jit
def _look(chain: Chain, state: State, root: Array) -> tuple[State, Array]:
    lane = indices(_SQUAD)
    noise = chain.draw_noise(stream_key(root, lane, 0), 0 * lane, 1)(np.int32(0))
    state = chain.step(noise, state, lane >= 0)
    return state, chain.inspect(state).ending
