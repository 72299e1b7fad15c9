"""A small network and its gradient as one operation, which keeps the lanes on its last axis.

Split into scalars, a network takes long to compile and is computed again for each reader. As
matrix products, it cannot be part of one kernel.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from amsjax._xla.kernels import computed_once, written_for

Layers = Sequence[tuple[Any, Any]]  # weights [inputs, outputs] and biases; the last has one output

_WIDEST = 32  # of a layer that is written out


def plain_output(layers: Layers, inputs: Array) -> Array:
    """For inputs [..., input], by ordinary operations: it has derivatives in the weights too."""
    for weights, bias in layers[:-1]:
        hidden = _matrix_product(inputs, weights) + bias
        inputs = _activation(hidden, _taper(hidden))
    return (_matrix_product(inputs, layers[-1][0]) + layers[-1][1])[..., 0]


def output(layers: Layers, inputs: Array) -> Array:
    """For one vector of inputs, in the form that is quickest over lanes."""
    if inputs.ndim > 1 or max(len(weights) for weights, _ in layers) > _WIDEST:
        return plain_output(layers, inputs)
    return _output(inputs, [jnp.asarray(array) for pair in layers for array in pair])


def _matrix_product(inputs: Array, weights: Array) -> Array:
    return jnp.matmul(inputs, weights, precision="highest")  # or a GPU rounds them to TF32


def _taper(x: Array) -> Array:
    return lax.rsqrt(1 + x * x)


def _activation(x: Array, taper: Array) -> Array:
    """Shaped like SiLU, with no exponential. Steering needs it smooth."""
    return x * (0.5 + 0.5 * x * taper)


def _slope(x: Array, taper: Array) -> Array:
    return 0.5 + 0.5 * x * taper * (1 + taper * taper)


@jax.custom_jvp
def _output(inputs: Array, numbers: list[Array]) -> Array:
    return _with_gradient.bind(inputs, *numbers)[0]


@functools.partial(_output.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    if not all(isinstance(tangent, SymbolicZero) for tangent in tangents[1]):
        raise TypeError("A learned network has no derivative in its weights.")
    value, gradient = _with_gradient.bind(primals[0], *primals[1])
    return value, jnp.sum(gradient * tangents[0])


def _evaluate(on_cpu: bool, inputs: Array, *numbers: Array) -> list[Array]:
    """The output and its gradient, for inputs [input, ...]."""

    def product(rows: Array, weights: Array) -> Any:
        return sum(w[:, None] * row for w, row in zip(weights, rows, strict=True))

    with written_for(on_cpu):
        rows, stages = computed_once(inputs.reshape(len(inputs), -1)), []
        for weights, bias in zip(numbers[:-2:2], numbers[1:-2:2], strict=True):
            hidden = computed_once(product(rows, weights) + bias[:, None])
            stages.append((weights, hidden, computed_once(_taper(hidden))))
            rows = computed_once(_activation(*stages[-1][1:]))
        value, gradient = computed_once(product(rows, numbers[-2]) + numbers[-1]), numbers[-2]
        for weights, hidden, taper in reversed(stages):
            gradient = product(computed_once(gradient * _slope(hidden, taper)), weights.T)
        return [value.reshape(inputs.shape[1:]), computed_once(gradient).reshape(inputs.shape)]


def _over_lanes(operands: Sequence[Array], axes: Sequence[int | None]) -> Any:
    if any(axis is not None for axis in axes[1:]):
        return jax.vmap(functools.partial(_evaluate, False), tuple(axes))(*operands), [0, 0]
    inputs = jnp.moveaxis(operands[0], axes[0], 1)  # type: ignore[arg-type]
    return _with_gradient.bind(inputs, *operands[1:]), [0, 1]


def _lowering(on_cpu: bool) -> Callable[..., Any]:
    return mlir.lower_fun(functools.partial(_evaluate, on_cpu), multiple_results=True)


_with_gradient = Primitive("perceptron")
_with_gradient.multiple_results = True
_with_gradient.def_impl(jax.jit(functools.partial(_evaluate, False)))
_with_gradient.def_abstract_eval(lambda inputs, *_: [inputs.update(shape=inputs.shape[1:]), inputs])
batching.primitive_batchers[_with_gradient] = _over_lanes
mlir.register_lowering(_with_gradient, _lowering(False))
mlir.register_lowering(_with_gradient, _lowering(True), platform="cpu")
