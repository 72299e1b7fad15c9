"""How particles are drawn and moved: all that the static methods know of a problem.

Scores are held as *ranks*, integers in the same order as the floats. Then "above L" is "at least
L + 1", and one comparison serves strict and non-strict walks, and > and ≥ events.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._driver.tuning import Workload
from amsjax._problems.calling import call, real_scalar
from amsjax._xla import fingerprint
from amsjax._xla.kernels import select
from amsjax._xla.numerics import from_ordered, kth_lowest, to_ordered
from amsjax._xla.threefry import Words
from amsjax._xla.traced import Traced, trace


class Particles(NamedTuple):
    state: Any  # a pytree of arrays, one row for each particle
    rank: Array


class Orders(NamedTuple):
    """What a move is to do for each lane."""

    key: Words
    bar: Array  # the lowest rank allowed
    live: Array  # whether the result will be used
    step: Array  # one number for all lanes, in (0, 1]


class Kernel(abc.ABC):
    """A pytree that draws from the inputs' law, and moves within it above a bar."""

    @property
    def problem(self) -> Any:
        """The traced functions and the arrays that tell the score and the inputs from others."""
        return self

    @property
    def is_exact(self) -> bool:
        """Whether it has no move, so that conditional samples are drawn by rejection."""
        return False

    @property
    @abc.abstractmethod
    def state(self) -> Any:
        """The shapes and types of one particle's state."""

    @property
    @abc.abstractmethod
    def score_dtype(self) -> np.dtype: ...

    @property
    @abc.abstractmethod
    def workload(self) -> Workload:
        """One move of one particle. If it fits one kernel, vmap must not reach `move`."""

    @abc.abstractmethod
    def draw(self, key: Words, live: Array) -> Particles:
        """An independent sample for each lane."""

    @abc.abstractmethod
    def move(self, start: Particles, orders: Orders, n_moves: int) -> tuple[Particles, Array]:
        """Where `n_moves` Markov steps lead, and how many of them changed the state.

        The steps keep the law conditioned on rank ≥ bar. They stop at a score that is NaN.
        """

    def caveats(self) -> tuple[str, ...]:
        """Warnings that follow from the user's functions alone."""
        return ()

    def variables(self, state: Any) -> Any:
        """States as the user knows them."""
        return state

    @property
    def rank_dtype(self) -> np.dtype:
        return np.dtype(f"int{8 * self.score_dtype.itemsize}")

    def blank(self, size: int) -> Particles:
        state = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), self.state)
        return Particles(state, jnp.zeros(size, self.rank_dtype))


def rank_of(score: Array) -> Array:
    """NaN has the highest rank of all, and −0 that of 0."""
    rank = jnp.where(score == 0, 0, to_ordered(score))
    return jnp.where(jnp.isnan(score), nan_rank(rank), rank)


def nan_rank(like: Array) -> int:
    return int(jnp.iinfo(like.dtype).max)


def kth_lowest_rank(ranks: Array, k: int) -> Array:
    return to_ordered(kth_lowest(from_ordered(ranks), k))


def result_dtype(score: Traced) -> np.dtype:
    return score.program.jaxpr.out_avals[0].dtype


def named(names: Sequence[str] | None, inputs: Any) -> Any:
    """The entries along the last axis by name, if they have names."""
    return {name: inputs[..., i] for i, name in enumerate(names)} if names else inputs


def trace_score(
    score: Callable[..., Any], variables: Any, names: Sequence[str] | None = None
) -> Traced:
    """The score as a function of the leaves of `variables`, and of whether it is wanted."""

    def scored(score: Callable[..., Any], x: Any, live: Array) -> Array:
        for place, name in enumerate(names or ()):  # the score's own digest sorts them
            fingerprint.note_count(f"input {name}", place)
        return real_scalar("score", call("score", score, named(names, x), context={"_live": live}))

    return trace(scored, score, variables, jax.ShapeDtypeStruct((), bool))


def metropolis(
    propose: Callable[[Array, Any, Array], tuple[Particles, Array]],
    start: Particles,
    orders: Orders,
    n_moves: int,
    choose: Callable[[Array, Any, Any], Any] = select,
) -> tuple[Particles, Array]:
    """Accept each proposal that stays at or above the bar.

    `propose(i, state, live)` is reversible for the inputs' law, and says where it made a change.
    """

    def one_move(i: Array, carry: tuple[Particles, Array]) -> tuple[Particles, Array]:
        current, changes = carry
        live = orders.live & (current.rank != nan_rank(current.rank))
        proposal, differs = propose(i, current.state, live)
        accepted = live & (proposal.rank >= orders.bar)
        return choose(accepted, proposal, current), changes + (accepted & differs)

    no_changes = jnp.zeros(start.rank.shape, jnp.int32)
    return lax.fori_loop(jnp.int32(0), jnp.int32(n_moves), one_move, (start, no_changes))
