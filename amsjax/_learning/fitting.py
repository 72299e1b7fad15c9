"""Moving a network toward noisy, unbiased targets for the committor."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from amsjax._learning.network import Network

BATCH = 512
_WEIGHT_DECAY = 0.05  # keeps the gradient tame between the states that were seen


class Student(NamedTuple):
    network: Network
    moments: Any

    @classmethod
    def of(cls, network: Network) -> "Student":
        return cls(network, jax.jit(_optimiser().init)(network.layers))


@jax.jit
def log_chances(network: Network, features: Array) -> Array:
    return jax.nn.log_sigmoid(network.logit(features))


def _deviance(network: Network, features: Array, log_targets: Array) -> Array:
    """Gamma deviance: it weighs every decade alike, and is least where q is the targets' mean.

    Squared error in the log would aim at their geometric mean, and many targets are zero.
    """
    log_q = log_chances(network, features)
    excess = log_targets - log_q
    tamed = jnp.minimum(excess, 4.0)  # continued as a straight line, so that nothing overflows
    return jnp.mean(jnp.exp(tamed) * (1 + jnp.maximum(excess - 4.0, 0)) + log_q)


@jax.jit
def fit(student: Student, features: Array, log_targets: Array, rate: float) -> Student:
    """A step of Adam for each batch along the first axis."""

    def step(student: Student, batch: tuple[Array, Array]) -> tuple[Student, None]:
        def loss(layers: Any) -> Array:
            return _deviance(student.network._replace(layers=layers), *batch)

        layers = student.network.layers
        direction, moments = _optimiser().update(jax.grad(loss)(layers), student.moments, layers)
        layers = jax.tree.map(lambda old, d: (old - rate * d).astype(old.dtype), layers, direction)
        return Student(student.network._replace(layers=layers), moments), None

    return jax.lax.scan(step, student, (features, log_targets))[0]


def _optimiser() -> Any:
    import optax  # slow to import, and only learning needs it

    def is_matrix(layers: Any) -> Any:
        return jax.tree.map(lambda array: array.ndim == 2, layers)

    decay = optax.add_decayed_weights(_WEIGHT_DECAY, is_matrix)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(), decay)
