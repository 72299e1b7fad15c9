"""A small network for the logit of the committor, and fitting it."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_OUTPUT_SCALE = 8.0  # the logit spans tens of units, and the weights train best near one
_BATCH = 512
_STEPS = 250


class Network(NamedTuple):
    """Features to logit. `centre` and `spread` standardise the features and are not trained."""

    centre: Any
    spread: Any
    layers: list[tuple[Any, Any]]

    @classmethod
    def fresh(cls, rng: np.random.Generator, features: np.ndarray, width: int) -> "Network":
        sizes = [features.shape[1], width, width, 1]
        layers = [
            (rng.normal(size=(m, n)) * np.sqrt(2 / m), rng.normal(size=n) * (n > 1))
            for m, n in itertools.pairwise(sizes)
        ]
        layers[-1] = 0 * layers[-1][0], layers[-1][1]
        spread = features.std(axis=0)
        network = cls(features.mean(axis=0), np.where(spread > 0, spread, 1), layers)
        return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), network)

    def logit(self, features: Array) -> Array:
        hidden = (features.astype(jnp.float32) - self.centre) * (1 / self.spread)
        for weights, bias in self.layers[:-1]:
            hidden = _product(hidden, weights) + bias
            # Smooth enough, at a tenth of the cost of tanh: it runs at every step of every path.
            hidden = hidden * jnp.clip(0.5 + 0.25 * hidden, 0, 1)
        weights, bias = self.layers[-1]
        # XLA stores a quotient, where it would run the whole network again for each reader.
        unit = self.spread[0] / self.spread[0]
        return (_product(hidden, weights) + bias)[..., 0] / (unit / _OUTPUT_SCALE)


def _product(inputs: Array, weights: Array) -> Array:
    return jnp.matmul(inputs, weights, precision="highest")  # or a GPU rounds them to TF32


class Student(NamedTuple):
    network: Network
    moments: Any

    @classmethod
    def of(cls, network: Network) -> "Student":
        return cls(network, _optimiser().init(network.layers))


def _deviance(network: Network, features: Array, log_targets: Array) -> Array:
    """Gamma deviance: it weighs every decade alike, and is least where q is the targets' mean.

    Squared error in the log would aim at their geometric mean, and many targets are zero.
    """
    log_q = jax.nn.log_sigmoid(network.logit(features))
    excess = log_targets - log_q
    tamed = jnp.minimum(excess, 4.0)  # continued as a straight line, so that nothing overflows
    return jnp.mean(jnp.exp(tamed) * (1 + jnp.maximum(excess - 4.0, 0)) + log_q)


@jax.jit
def fit(key: Array, student: Student, features: Array, log_targets: Array, rate: float) -> Student:
    """Some steps of Adam toward noisy, unbiased targets for the committor."""

    def step(student: Student, rows: Array) -> tuple[Student, None]:
        def loss(layers: Any) -> Array:
            network = student.network._replace(layers=layers)
            return _deviance(network, features[rows], log_targets[rows])

        layers = student.network.layers
        direction, moments = _optimiser().update(jax.grad(loss)(layers), student.moments)
        layers = jax.tree.map(lambda old, d: (old - rate * d).astype(old.dtype), layers, direction)
        return Student(student.network._replace(layers=layers), moments), None

    return jax.lax.scan(step, student, jax.random.randint(key, (_STEPS, _BATCH), 0, len(features)))[
        0
    ]


def _optimiser() -> Any:
    import optax  # slow to import, and only learning needs it

    return optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam())
