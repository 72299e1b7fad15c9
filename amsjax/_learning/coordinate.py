"""A learned coordinate, the problem that uses it, and its file."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from amsjax._estimates import storage
from amsjax._estimates.storage import FilePath
from amsjax._lanes.setup import require_transition
from amsjax._learning.network import (
    KinkedNetwork,
    Network,
    as_arrays,
    feature_vector,
    features_for,
    from_contents,
    header_for,
    read_fitting,
)
from amsjax._problems.calling import Context, boolean_scalar, call
from amsjax._problems.pinning import pinned
from amsjax._problems.pytrees import numbers_as_leaves
from amsjax._problems.transition import Transition

# Logits. Once a path has one chance in four of reaching B, splitting gains nothing.
Z_MAX, LEVEL_OF_A, LEVEL_OF_B = -1.0, -1e4, 1e4


@numbers_as_leaves
@dataclasses.dataclass(frozen=True)
class LearnedCoordinate:
    """An estimate of log(q / (1 − q)), for the committor q. It is −10⁴ in A and 10⁴ in B."""

    network: Network | KinkedNetwork
    features: Callable[..., Any]
    in_a: Callable[..., Any] | None
    in_b: Callable[..., Any]

    def __call__(self, state: Any, _context: Context | None = None) -> Array:
        context = _context or {}
        level = self.network.logit(feature_vector(self.features, state, context))
        for name, boundary in (("in_a", LEVEL_OF_A), ("in_b", LEVEL_OF_B)):
            if (test := getattr(self, name)) is not None:
                inside = boolean_scalar(name, call(name, test, state, context=context))
                level = jnp.where(inside, boundary, level)
        return level


def with_network(
    problem: Transition, network: Network | KinkedNetwork, features: Callable[..., Any]
) -> Transition:
    """The same event, with the network as its coordinate."""
    problem = pinned(problem, features)
    assert problem.in_b is not None
    coordinate = LearnedCoordinate(network, features, problem.in_a, problem.in_b)
    return dataclasses.replace(problem, coordinate=coordinate, z_max=Z_MAX)


def save_coordinate(path: FilePath, learned: Transition) -> None:
    """Write the network of a problem that `learn_coordinate` returned. No code is saved."""
    coordinate = require_transition(learned).coordinate
    if not isinstance(coordinate, LearnedCoordinate):
        raise TypeError("learned must be a problem that learn_coordinate returned.")
    storage.write(path, header_for(coordinate.network, "coordinate"), as_arrays(coordinate.network))


def load_coordinate(
    path: FilePath, problem: Transition, *, features: Callable[..., Any] | None = None
) -> Transition:
    """`problem` with the coordinate in a file. Pass the `features` that it was learned with.

    The problem may differ from the one it was learned on, in β for example. Estimates are unbiased
    whatever the coordinate; a poor match only raises their variance.
    """
    problem = pinned(require_transition(problem, needs_coordinate=False), features)
    chosen = features_for(problem, features)
    contents = read_fitting(path, "coordinate", problem, chosen)
    return with_network(problem, from_contents(contents), chosen)
