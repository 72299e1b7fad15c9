"""A start that is drawn partly from given states, and partly afresh.

With little friction a path's fate is largely settled by its first velocities, so later noise offers
little to steer or to split by. Those velocities are Gaussian, though, and can be aimed at B.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from amsjax._problems.calling import call, like
from amsjax._problems.pytrees import numbers_as_leaves
from amsjax._problems.streams import normals_of_key
from amsjax._xla.kernels import count
from amsjax._xla.normals import as_function_of_normals


class Aim(NamedTuple):
    """A mixture of ways to start. Each favours some states, and shifts the normals."""

    tickets: Any  # [group, member × strength × route]: whole numbers, summed along a group
    shifts: Any  # [group, member, route, normal]
    strengths: Any  # factors on the shifts


@numbers_as_leaves
@dataclasses.dataclass(frozen=True)
class Refreshed:
    """One of `states` [group, member, ...] after `refresh(key, state)`. A run keeps to a group."""

    states: Any
    refresh: Callable[..., Any]
    aim: Aim

    def __call__(self, key: Array, _run: Array) -> Any:
        return self.weighted(key, _run)[0]

    def weighted(self, key: Array, run: Array) -> tuple[Any, Array]:
        """A start, and the log of the weight that makes up for the aim."""
        states, (tickets, shifts, strengths) = jax.tree.map(jnp.asarray, (self.states, self.aim))
        n_groups, n_members, n_routes, n_normals = shifts.shape
        group, n_ways = run % n_groups, len(strengths) * n_routes
        for_way, for_normals = jax.random.split(key)
        total = tickets[group, -1]
        member, way = divmod(
            count(tickets[group] <= jax.random.randint(for_way, (), 0, total)), n_ways
        )
        bounds = member * n_ways + jnp.arange(-1, n_ways)
        chances = jnp.diff(jnp.where(bounds < 0, 0, tickets[group, bounds])) / total
        means = (strengths[:, None, None] * shifts[group, member]).reshape(n_ways, n_normals)
        normals = means[way] + normals_of_key(
            for_normals, jnp.int32(0), n_normals, jnp.result_type(float)
        )
        log_ratios = jnp.sum(means * (normals - means / 2), axis=1)
        state = jax.tree.map(lambda leaf: leaf[group, member], states)
        log_density = jax.nn.logsumexp(log_ratios + jnp.log(chances * n_members))
        return of_normals(self.refresh, state)[1](normals), -log_density


def of_normals(refresh: Callable[..., Any], state: Any) -> tuple[int, Callable[[Array], Any]]:
    """How many normals `refresh` draws, and the refreshed state as their function."""

    def refreshed(key: Array) -> Any:
        return like("refresh", call("refresh", refresh, key, state, context={}), state)

    if (exposed := as_function_of_normals(refreshed)) is None:
        raise TypeError("refresh must draw from its key, and with jax.random.normal alone.")
    return exposed
