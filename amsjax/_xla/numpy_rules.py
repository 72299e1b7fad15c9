"""NumPy's counterparts of JAX's primitives, over a leading axis of lanes.

A long program of scalars runs through these in far less time than XLA takes to compile it. They
may differ from XLA at the edges, as in a division by zero, so they can only confirm a result.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

_SAME_NAME = """abs acos acosh add asin asinh atan atan2 atanh cbrt ceil copy cos cosh exp exp2
    expm1 floor log log1p nextafter pow sign sin sinh sqrt square tan tanh""".split()  # noqa: SIM905


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a - np.fmod(a, b)) // b if a.dtype.kind in "iu" else a / b


def _shift_right(kind: str, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    dtype = f"{kind}{a.itemsize}"
    return a.astype(dtype) >> b.astype(dtype)


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME},
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _divide,
    "rem": np.fmod,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    # Looked up late, as importing scipy.special would delay every command.
    "erf": lambda x: scipy.special.erf(x),
    "erfc": lambda x: scipy.special.erfc(x),
    "erf_inv": lambda x: scipy.special.erfinv(x),
    "logistic": lambda x: scipy.special.expit(x),
    "neg": np.negative,
    "is_finite": np.isfinite,
    **dict.fromkeys(["convert_element_type", "stop_gradient"], np.asarray),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
    "shift_left": np.left_shift,
    "shift_right_arithmetic": functools.partial(_shift_right, "i"),
    "shift_right_logical": functools.partial(_shift_right, "u"),
}


def _round(equation: Any, x: np.ndarray) -> np.ndarray:
    to_even = equation.params["rounding_method"]
    return np.rint(x) if to_even else np.trunc(x + np.copysign(0.5, x))


def _broadcast(equation: Any, x: np.ndarray) -> np.ndarray:
    shape, kept = equation.params["shape"], equation.params["broadcast_dimensions"]
    new_axes = [axis + 1 for axis in range(len(shape)) if axis not in kept]
    return np.broadcast_to(np.expand_dims(x, new_axes), (len(x), *shape))


def _join(equation: Any, *pieces: np.ndarray) -> np.ndarray:
    if equation.primitive.name == "stack":
        return np.stack(pieces, equation.params["axis"] + 1)
    return np.concatenate(pieces, equation.params["dimension"] + 1)


def _slice(equation: Any, x: np.ndarray) -> np.ndarray:
    params = equation.params
    strides = params["strides"] or [1] * (x.ndim - 1)
    return x[:, *map(slice, params["start_indices"], params["limit_indices"], strides)]


def _dynamic_slice(equation: Any, x: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    sizes = np.array(equation.params["slice_sizes"])
    corners = np.clip(np.stack(starts, axis=1).astype(int), 0, x.shape[1:] - sizes)
    return np.stack([row[*map(slice, c, c + sizes)] for row, c in zip(x, corners, strict=True)])


def _reshape(equation: Any, x: np.ndarray) -> np.ndarray:
    if equation.primitive.name == "reshape" and (order := equation.params["dimensions"]):
        x = x.transpose(0, *(axis + 1 for axis in order))
    return x.reshape(len(x), *equation.outvars[0].aval.shape)


_WITH_PARAMETERS: dict[str, Callable[..., Any]] = {
    "bitcast_convert_type": lambda equation, x: np.array(x).view(equation.params["new_dtype"]),
    "integer_pow": lambda equation, x: x ** equation.params["y"],
    "concatenate": _join,
    "stack": _join,
    "round": _round,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
}


def has_rule(equation: Any) -> bool:
    name = equation.primitive.name
    plain = all(isinstance(v.aval.dtype, np.dtype) for v in (*equation.invars, *equation.outvars))
    return plain and (name in _ELEMENTWISE or name in _WITH_PARAMETERS)


def apply(equation: Any, operands: list[np.ndarray]) -> np.ndarray:
    """The one result of an equation that has a rule."""
    name, aval = equation.primitive.name, equation.outvars[0].aval
    if name in _ELEMENTWISE:
        padded = (x.reshape(x.shape + (1,) * (aval.ndim + 1 - x.ndim)) for x in operands)
        result = _ELEMENTWISE[name](*padded)
    else:
        result = _WITH_PARAMETERS[name](equation, *operands)
    return result.astype(aval.dtype, copy=False).reshape(len(result), *aval.shape)
