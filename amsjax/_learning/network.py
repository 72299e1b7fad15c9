"""A small network for the logit of the committor: what it sees, and its file."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._estimates import storage
from amsjax._estimates.storage import Contents, FilePath
from amsjax._lanes.rules import context_of, depends_on_time, path_rules
from amsjax._problems.calling import Context, call, extra_parameters
from amsjax._problems.transition import Transition
from amsjax._xla import perceptron

_OUTPUT_SCALE = 8.0  # the logit spans tens of units, and the weights train best near one


class Network(NamedTuple):
    """Features to logit. `centre` and `spread` standardise the features and are not trained."""

    centre: Any
    spread: Any
    layers: list[tuple[Any, Any]]

    @classmethod
    def fresh(cls, rng: np.random.Generator, n_features: int, width: int) -> "Network":
        """Its logit is 0 everywhere."""
        layers = [
            (rng.normal(size=(m, n)) * np.sqrt(2 / m) * (n > 1), rng.normal(size=n) * (n > 1))
            for m, n in itertools.pairwise([n_features, width, width, 1])
        ]
        network = cls(np.zeros(n_features), np.ones(n_features), layers)
        return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), network)

    def logit(self, features: Array) -> Array:
        """Of one vector of features, or of each along the last axis."""
        inputs = (features.astype(jnp.float32) - self.centre) * (1 / self.spread)
        return _OUTPUT_SCALE * perceptron.output(self.layers, inputs)


class KinkedNetwork(NamedTuple):
    """That of files which name no activation. Their checkpoints know it by these very steps."""

    centre: Any
    spread: Any
    layers: list[tuple[Any, Any]]

    def logit(self, features: Array) -> Array:
        hidden = (features.astype(jnp.float32) - self.centre) * (1 / self.spread)
        for weights, bias in self.layers[:-1]:
            hidden = jnp.matmul(hidden, weights, precision="highest") + bias
            hidden = hidden * jnp.clip(0.5 + 0.25 * hidden, 0, 1)
        weights, bias = self.layers[-1]
        # XLA stores a quotient, where it would run the whole network again for each reader.
        unit = self.spread[0] / self.spread[0]
        output = jnp.matmul(hidden, weights, precision="highest") + bias
        return output[..., 0] / (unit / _OUTPUT_SCALE)


def _whole_state(state: Any) -> Any:
    return state


def _state_and_past(state: Any, _context: Context) -> Any:
    if "t" not in _context:
        raise TypeError("This network sees the time. Call it with t=, and memory= if there is one.")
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


def count_features(problem: Transition, features: Callable[..., Any]) -> int:
    rules = path_rules({}, timed="t" in extra_parameters(features, 1))

    def at_start(key: Array) -> Array:
        state = rules.begin(problem, key, jnp.int32(0))
        return feature_vector(features, state.x, context_of(problem, state))

    return int(jax.eval_shape(at_start, jax.random.key(0)).size)


def as_arrays(network: Network | KinkedNetwork, prefix: str = "") -> dict[str, Any]:
    arrays = {"centre": network.centre, "spread": network.spread}
    for i, (weights, bias) in enumerate(network.layers):
        arrays |= {f"{prefix}weights/{i}": weights, f"{prefix}bias/{i}": bias}
    return arrays


def header_for(network: Network | KinkedNetwork, kind: str) -> dict[str, Any]:
    header = {"kind": kind, "layers": len(network.layers)}
    return header | {"activation": "smooth"} if isinstance(network, Network) else header


def from_contents(contents: Contents, prefix: str = "") -> Network | KinkedNetwork:
    header, arrays = contents
    layers = [
        (arrays[f"{prefix}weights/{i}"], arrays[f"{prefix}bias/{i}"])
        for i in range(header["layers"])
    ]
    cls = Network if "activation" in header else KinkedNetwork
    return cls(arrays["centre"], arrays["spread"], layers)


def read_fitting(path: FilePath, kind: str, problem: Transition, features: Any) -> Contents:
    """A file with a network that takes these features. A guide may serve as a coordinate."""
    contents = storage.read(path)
    try:
        needed = len(from_contents(contents).centre)
    except KeyError:
        raise ValueError(f"{path} holds no {kind}. For an estimate, use amsjax.load.") from None
    if (given := count_features(problem, features)) != needed:
        raise ValueError(
            f"The {kind} in {path} takes {needed} features, and this problem gives {given}. "
            "Pass the features that it was learned with."
        )
    return contents
