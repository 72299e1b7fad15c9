"""Checking, on probe states, that a program over scalars computes what the original does.

The probes are made up, operands included. So the verdict depends on the program alone: it is the
same in every process, and can be reached under `jax.jit`, where the operands have no values.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from amsjax._xla import jaxprs, numpy_rules
from amsjax._xla.editing import with_replacements
from amsjax._xla.kernels import UNOPTIMISED

Arrays = Sequence[np.ndarray]

_LANES = 16
_MOST_TRIPS = 4  # of a while loop, which need not end on a state that was made up
_MOST_COMPILED_APART = 3  # equations; beyond that, one compilation of them all is quicker
_FRESH_NUMBERS = 4099  # a larger table repeats them
# Rounding is told from a fault by nudging the inputs, and seeing how far the results move.
_NUDGES, _NUDGE_IN_ULPS, _MARGIN = 4, 8, 16
_USUAL_ULPS, _WORST_ULPS = 64, 8192  # allowed beyond that, on three lanes in four and on all
# They compile twice as quickly, and JAX 0.12 refuses the option.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


class _Probe(NamedTuple):
    operands: Arrays
    columns: Arrays  # the arguments' entries, each over the lanes
    expected: Arrays  # the results' entries, likewise
    slack: Arrays  # how far rounding may move each


def agree(original: Any, rewritten: Any, n_operands: int) -> bool:
    """Whether two jaxprs agree up to rounding. After its operands, the second takes scalars."""
    original, rewritten = (with_replacements(p, _harmless) for p in (original, rewritten))
    ulp = _coarsest_ulp(original)

    def passes(evaluate: Callable[..., Arrays]) -> bool:
        return all(
            _is_close(found, expected, slack, ulp)
            for probe in probes
            for found, expected, slack in zip(
                evaluate(*probe.operands, *probe.columns), probe.expected, probe.slack, strict=True
            )
        )

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        probes = _probes(original, n_operands, ulp)
        with contextlib.suppress(TypeError, ValueError):  # a type that NumPy does not handle
            if (quick := _mostly_in_numpy(rewritten, n_operands)) and passes(quick):
                return True
        return passes(_over_lanes(rewritten, n_operands))


def _harmless(equation: Any) -> Callable[..., Sequence[Any]] | None:
    """Stand-ins, the same in both programs, for what might never end or be felt outside."""
    if jaxprs.leaves_the_program(equation):
        return lambda *_: [jnp.ones(out.aval.shape, out.aval.dtype) for out in equation.outvars]
    return functools.partial(_few_trips, equation) if equation.primitive.name == "while" else None


def _few_trips(equation: Any, *operands: Any) -> list[Any]:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def trip(carry: list[Any], _: None) -> tuple[list[Any], None]:
        (goes_on,) = jaxprs.run(params["cond_jaxpr"], *operands[:first], *carry)
        moved = jaxprs.run(params["body_jaxpr"], *operands[first:second], *carry)
        if goes_on.ndim:  # a loop that the user mapped; its test leads each array's axes
            return moved, None
        return [lax.select(goes_on, *pair) for pair in zip(moved, carry, strict=True)], None

    return lax.scan(trip, list(operands[second:]), length=_MOST_TRIPS)[0]


def _coarsest_ulp(program: Any) -> float:
    """Half precision gets the tolerance of float32: its own would let anything pass."""
    results = (out for equation in jaxprs.all_equations(program) for out in equation.outvars)
    dtypes = {getattr(out.aval, "dtype", None) for out in results}
    is_single = not dtypes.isdisjoint(map(np.dtype, ["float32", "complex64"]))
    return float(np.finfo(np.float32 if is_single else np.float64).eps)


def _probes(program: Any, n_operands: int, ulp: float) -> list[_Probe]:
    plain, rng = _over_lanes(program, n_operands), np.random.default_rng(0)
    shapes = _shapes_over_lanes(program, n_operands)

    def nudged(x: np.ndarray) -> np.ndarray:
        if not jnp.issubdtype(x.dtype, jnp.inexact) or x.size > _FRESH_NUMBERS:
            return x
        return np.asarray(x * (1 + _NUDGE_IN_ULPS * ulp * rng.uniform(-1, 1, x.shape)), x.dtype)

    probes = []
    # Parameters such as a time step must be positive, or every result would be NaN.
    for lowest_operand, lowest, highest in ((0.2, 0.05, 1.0), (0.2, -3.0, 3.0), (-9.0, -9.0, 9.0)):
        inputs = [
            _made_up(rng, shape, lowest_operand if i < n_operands else lowest, highest)
            for i, shape in enumerate(shapes)
        ]
        expected = _columns(plain(*inputs))
        nearby = [_columns(plain(*map(nudged, inputs))) for _ in range(_NUDGES)]
        slack = [
            _MARGIN * np.max([_distance(other, column) for other in others], axis=0)
            for column, *others in zip(expected, *nearby, strict=True)
        ]
        probes.append(_Probe(inputs[:n_operands], _columns(inputs[n_operands:]), expected, slack))
    return probes


def _made_up(rng: np.random.Generator, like: Any, low: float, high: float) -> np.ndarray:
    count = min(like.size, _FRESH_NUMBERS)
    values: np.ndarray = rng.uniform(low, high, count)
    if like.dtype == bool:
        values = values > (low + high) / 2
    elif like.dtype == np.uint32:  # most likely the words of a key
        values = rng.integers(2**32, size=count)
    elif jnp.issubdtype(like.dtype, jnp.integer):
        values = np.floor(3 * values).astype(int)
    elif jnp.issubdtype(like.dtype, jnp.complexfloating):
        values = values + 1j * rng.uniform(low, high, count)
    return np.resize(values.astype(like.dtype), like.shape)


def _columns(arrays: Arrays) -> list[np.ndarray]:
    return [column for x in arrays for column in np.reshape(x, (_LANES, x.size // _LANES)).T]


def _distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """0 between equal values, NaN included; infinite between a number and what is not one."""
    gap = np.abs(a.astype(complex) - b.astype(complex))
    same = (a == b) | ((a != a) & (b != b))
    return np.where(same, 0, np.where(gap > 0, gap, np.inf))


def _is_close(found: np.ndarray, expected: np.ndarray, slack: np.ndarray, ulp: float) -> bool:
    gap = _distance(found, expected)
    if (gap <= slack).all():
        return True
    if not jnp.issubdtype(expected.dtype, jnp.inexact):
        return False
    size = np.nan_to_num(np.abs(expected.astype(complex)), posinf=0)
    unit = ulp * (size + np.median(size))
    usual, worst = (gap <= slack + ulps * unit for ulps in (_USUAL_ULPS, _WORST_ULPS))
    return bool(usual.mean() >= 0.75 and worst.all())


def _shapes_over_lanes(program: Any, n_operands: int) -> list[jax.ShapeDtypeStruct]:
    return [
        jax.ShapeDtypeStruct(aval.shape if i < n_operands else (_LANES, *aval.shape), aval.dtype)
        for i, aval in enumerate(program.in_avals)
    ]


def _over_lanes(program: Any, n_operands: int) -> Callable[..., Arrays]:
    shapes = _shapes_over_lanes(program, n_operands)
    axes = tuple(None if i < n_operands else 0 for i in range(len(shapes)))
    return _compiled(lambda *arrays: jaxprs.run(program, *arrays), axes, shapes)


def _compiled(
    function: Callable[..., Any], axes: tuple[int | None, ...], shapes: Sequence[Any]
) -> Callable[..., Arrays]:
    """Mapped over the lanes, and compiled in the least time."""
    mapped = jax.jit(jax.vmap(function, axes, axis_size=_LANES))
    with jax.default_device(_quickest_compiler()):
        executable = mapped.lower(*shapes).compile(UNOPTIMISED | _OLDER_EMITTERS)
    return lambda *xs: [x if jaxprs.is_key(x) else np.asarray(x) for x in executable(*xs)]


def _quickest_compiler() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return jax.local_devices()[0]


def _mostly_in_numpy(program: Any, n_operands: int) -> Callable[..., Arrays] | None:
    """The program over the lanes, unless too much of it would have to be compiled anyway."""
    jaxpr, consts = jaxprs.opened(program)
    foreign = [e for e in jaxpr.eqns if not numpy_rules.has_rule(e) and not _is_call(e)]
    if len(foreign) > _MOST_COMPILED_APART or any(map(jaxprs.is_key, consts)):
        return None
    executables: dict[int, Callable[..., Arrays]] = {}

    def spread(value: Any) -> np.ndarray:
        return np.broadcast_to(value, (_LANES, *np.shape(value)))

    def apply(equation: Any, operands: list[Any]) -> Arrays:
        if numpy_rules.has_rule(equation):
            return [numpy_rules.apply(equation, operands)]
        if _is_call(equation):
            return evaluate(jaxprs.inner_programs(equation)[0], operands)
        # What all lanes share, such as a large table, is passed once.
        axes = tuple(None if getattr(x, "strides", [1])[0] == 0 else 0 for x in operands)
        operands = [x[0] if axis is None else x for x, axis in zip(operands, axes, strict=True)]
        if id(equation) not in executables:
            executables[id(equation)] = _compiled(
                lambda *xs: jaxprs.bind(equation, xs), axes, operands
            )
        return executables[id(equation)](*operands)

    def evaluate(program: Any, arguments: Arrays) -> Arrays:
        jaxpr, consts = jaxprs.opened(program)
        inputs = [*map(spread, consts), *arguments]
        return jaxprs.interpret(jaxpr, inputs, apply, lambda x: spread(jaxprs.literal_value(x)))

    return lambda *xs: evaluate(program, [*map(spread, xs[:n_operands]), *xs[n_operands:]])


def _is_call(equation: Any) -> bool:
    """Whether it only wraps equations that NumPy can run."""
    return equation.primitive.name in jaxprs.CALLS and all(
        numpy_rules.has_rule(inner) or _is_call(inner)
        for inner in jaxprs.inner_programs(equation)[0].eqns
    )
