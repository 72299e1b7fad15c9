"""A learned coordinate, the problem that uses it, and its file."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._estimates import storage
from amsjax._estimates.storage import FilePath
from amsjax._lanes.rules import RULES, context_of, depends_on_time
from amsjax._lanes.setup import require_transition
from amsjax._learning.network import Network
from amsjax._problems.calling import Context, boolean_scalar, call
from amsjax._problems.pinning import pinned
from amsjax._problems.pytrees import numbers_as_leaves
from amsjax._problems.transition import Transition

# Logits. Once a path has one chance in four of reaching B, splitting gains nothing.
Z_MAX, LEVEL_OF_A, LEVEL_OF_B = -1.0, -1e4, 1e4


def _whole_state(state: Any) -> Any:
    return state


def _state_and_past(state: Any, _context: Context) -> Any:
    return state, _context["t"](), _context.get("memory")


def features_for(problem: Transition, features: Callable[..., Any] | None) -> Callable[..., Any]:
    """By default the network sees all that the future depends on."""
    if features is not None:
        return features
    return _state_and_past if depends_on_time(problem) else _whole_state


def feature_vector(features: Callable[..., Any], state: Any, context: Context) -> Array:
    leaves = jax.tree.leaves(call("features", features, state, context=context))
    if not leaves:
        raise TypeError("features must return an array of numbers.")
    return jnp.concatenate([jnp.ravel(jnp.asarray(leaf)).astype(jnp.float32) for leaf in leaves])


@numbers_as_leaves
@dataclasses.dataclass(frozen=True)
class LearnedCoordinate:
    """An estimate of log(q / (1 − q)), for the committor q. It is −10⁴ in A and 10⁴ in B."""

    network: Network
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


def with_network(problem: Transition, network: Network, features: Callable[..., Any]) -> Transition:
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
    network = coordinate.network
    arrays = {"centre": network.centre, "spread": network.spread}
    for i, (weights, bias) in enumerate(network.layers):
        arrays |= {f"weights/{i}": weights, f"bias/{i}": bias}
    storage.write(path, {"kind": "coordinate", "layers": len(network.layers)}, arrays)


def load_coordinate(
    path: FilePath, problem: Transition, *, features: Callable[..., Any] | None = None
) -> Transition:
    """`problem` with the coordinate in a file. Pass the `features` that it was learned with.

    The problem may differ from the one it was learned on, in β for example. Estimates are unbiased
    whatever the coordinate; a poor match only raises their variance.
    """
    header, arrays = storage.read(path)
    try:
        layers = [(arrays[f"weights/{i}"], arrays[f"bias/{i}"]) for i in range(header["layers"])]
        network = Network(arrays["centre"], arrays["spread"], layers)
    except KeyError:
        raise ValueError(f"{path} holds no coordinate. For an estimate, use amsjax.load.") from None
    problem = pinned(require_transition(problem), features)
    chosen = features_for(problem, features)

    def at_start(key: Array) -> Array:
        state = RULES.begin(problem, key, jnp.int32(0))
        return feature_vector(chosen, state.x, context_of(problem, state))

    (given,), (needed,) = (
        jax.eval_shape(at_start, jax.random.key(0)).shape,
        np.shape(network.centre),
    )
    if given != needed:
        raise ValueError(
            f"The coordinate in {path} takes {needed} features, and this problem gives {given}. "
            "Pass the features that it was learned with."
        )
    return with_network(problem, network, chosen)
