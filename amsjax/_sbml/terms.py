"""Formulas as trees of known operations, and their values. No text is ever run."""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from amsjax._checks import is_traced
from amsjax._problems.hazards import DOUBLE_PRECISION

MOST_TERMS, MOST_DEPTH = 10_000, 100
_FEWEST_ALIKE = 8  # formulas of one form, for them to be worked out as a vector


class Term(NamedTuple):
    """An operation on `parts`, or a leaf: a number, a parameter, an entry of the state or time."""

    kind: str
    parts: tuple["Term", ...] = ()
    value: Any = None
    varies: bool = False  # with the state or with time
    size: int = 1
    depth: int = 1


TIME = Term("time", varies=True)


def number(value: float) -> Term:
    return Term("number", value=float(value))


def entry(index: int) -> Term:
    return Term("entry", value=index, varies=True)


def apply(kind: str, *parts: Term) -> Term:
    """Constant factors are gathered, so that 6e23 × 1e-15 × 1e-30 is worked out in float64."""
    if kind in ("plus", "times"):
        parts = tuple(q for p in parts for q in (p.parts if p.kind == kind else [p]))
        fixed, varying = ([p for p in parts if p.varies == side] for side in (False, True))
        if fixed and varying:
            parts = apply(kind, *fixed), *varying
        if len(parts) == 1:
            return parts[0]
    size, depth = 1 + sum(p.size for p in parts), 1 + max((p.depth for p in parts), default=0)
    if size > MOST_TERMS or depth > MOST_DEPTH:
        raise ValueError(
            f"written out, the formula passes the limit of {MOST_TERMS:,} terms or {MOST_DEPTH} "
            "levels."
        )
    return Term(kind, parts, None, any(p.varies for p in parts), size, depth)


def without_divisors(term: Term) -> Term:
    """A product with its constant divisors among its factors. It rounds otherwise, which suits a
    rate, but no argument of a comparison or of floor."""
    if term.kind == "times":
        return apply("times", *map(without_divisors, term.parts))
    if term.kind == "divide" and term.varies and not term.parts[1].varies:
        inverse = apply("divide", number(1), term.parts[1])
        return apply("times", without_divisors(term.parts[0]), inverse)
    return term


def within(term: Term) -> Iterator[Term]:
    yield term
    for part in term.parts:
        yield from within(part)


def _folding(function: Any, empty: Any) -> Callable[..., Any]:
    return lambda xp, *values: functools.reduce(function, values) if values else empty


def _logical(name: str, empty: bool) -> Callable[..., Any]:
    return lambda xp, *values: functools.reduce(getattr(xp, name), values, empty)


def _chained(compare: Any) -> Callable[..., Any]:
    return lambda xp, *values: functools.reduce(xp.logical_and, map(compare, values, values[1:]))


def _named(name: str) -> Callable[..., Any]:
    return lambda xp, *values: getattr(xp, name)(*values)


def _piecewise(xp: Any, *values: Any) -> Any:
    result = values[-1] if len(values) % 2 else math.nan
    for value, condition in list(zip(values[::2], values[1::2], strict=False))[::-1]:
        result = xp.where(condition != 0, value, result)
    return result


def _factorial(xp: Any, n: Any) -> Any:
    return xp.round((scipy.special if xp is np else jax.scipy.special).gamma(n + 1))


COMPARISONS = {
    "lt": operator.lt,
    "leq": operator.le,
    "gt": operator.gt,
    "geq": operator.ge,
    "eq": operator.eq,
    "neq": operator.ne,
}
_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_INVERSES = {
    "sec": "cos",
    "csc": "sin",
    "cot": "tan",
    "sech": "cosh",
    "csch": "sinh",
    "coth": "tanh",
}
# By MathML's names: the fewest and the most arguments, and the function of (numpy or jnp, *values).
OPERATIONS: dict[str, tuple[int, float, Callable[..., Any]]] = {
    "plus": (0, math.inf, _folding(operator.add, 0.0)),
    "times": (0, math.inf, _folding(operator.mul, 1.0)),
    "minus": (1, 2, lambda xp, a, *b: a - b[0] if b else -a),
    "divide": (2, 2, _named("divide")),
    "power": (2, 2, _named("power")),
    "root": (1, 2, lambda xp, *a: xp.power(a[-1], 1 / a[0]) if a[1:] else xp.sqrt(a[0])),
    "log": (1, 2, lambda xp, *a: xp.log10(a[-1]) / (xp.log10(a[0]) if a[1:] else 1)),
    "ln": (1, 1, _named("log")),
    "ceiling": (1, 1, _named("ceil")),
    "factorial": (1, 1, _factorial),
    "rem": (2, 2, _named("fmod")),
    "quotient": (2, 2, lambda xp, a, b: xp.round((a - xp.fmod(a, b)) / b)),
    "max": (1, math.inf, lambda xp, *a: functools.reduce(xp.maximum, a)),
    "min": (1, math.inf, lambda xp, *a: functools.reduce(xp.minimum, a)),
    "piecewise": (1, math.inf, _piecewise),
    "and": (0, math.inf, _logical("logical_and", True)),
    "or": (0, math.inf, _logical("logical_or", False)),
    "xor": (0, math.inf, _logical("logical_xor", False)),
    "not": (1, 1, _named("logical_not")),
    "implies": (2, 2, lambda xp, a, b: xp.logical_or(a == 0, b)),
    **{name: (2, math.inf, _chained(compare)) for name, compare in COMPARISONS.items()},
    **{name: (1, 1, _named(name)) for name in ("exp", "abs", "floor", *_CIRCULAR)},
    **{f"arc{name}": (1, 1, _named(f"arc{name}")) for name in _CIRCULAR},
    **{name: (1, 1, lambda xp, a, f=f: 1 / getattr(xp, f)(a)) for name, f in _INVERSES.items()},
}


def _operate(kind: str, values: Sequence[Any]) -> Any:
    xp: Any = jnp if any(isinstance(value, jax.Array) for value in values) else np
    with np.errstate(all="ignore"):
        return xp.asarray(OPERATIONS[kind][2](xp, *values)).astype(float)


def constant_value(term: Term, parameters: Mapping[str, Any]) -> Any:
    """Of a term that does not vary: in float64, unless a parameter in it is traced."""
    if term.kind in ("number", "parameter"):
        value = term.value if term.kind == "number" else parameters[term.value]
        return value if is_traced(value) else np.float64(value)
    return _operate(term.kind, [constant_value(part, parameters) for part in term.parts])


class Formulas:
    """Several terms as one JAX function. Their constant parts are an argument, and not code."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self._constants: list[Term] = []
        self._size = len(terms)
        self._alike: dict[Any, list[tuple[int, list[int]]]] = {}
        for place, term in enumerate(terms):
            leaves: list[int] = []
            self._alike.setdefault(self._form(term, leaves), []).append((place, leaves))
        self.asks_for_time = any(part is TIME for term in terms for part in within(term))

    def _form(self, term: Term, leaves: list[int]) -> Any:
        """The term with gaps for its constants and entries, whose places go into `leaves`."""
        if not term.varies:
            leaves.append(len(self._constants))
            self._constants.append(term)
            return "constant"
        if term.kind == "entry":
            leaves.append(term.value)
        if not term.parts:
            return term.kind
        if term.kind == "power" and term.parts[1] in map(number, range(1, 9)):
            return int(term.parts[1].value), self._form(term.parts[0], leaves)  # exact, and quick
        return term.kind, *(self._form(part, leaves) for part in term.parts)

    def constants(self, parameters: Mapping[str, Any]) -> Any:
        values = [constant_value(term, parameters) for term in self._constants]
        known = np.array([1.0 if is_traced(value) else value for value in values], float)
        limits, sizes = np.finfo(jnp.result_type(float)), np.abs(known[np.isfinite(known)])
        if len(lost := sizes[(sizes > float(limits.max)) | ((sizes > 0) & (sizes < limits.tiny))]):
            raise ValueError(
                f"A constant of the model comes to {lost[0]:.3g}, which {limits.dtype} cannot "
                f"hold. Use other units, or float64 with {DOUBLE_PRECISION}."
            )
        return jnp.stack(values).astype(float) if is_traced(values) else known

    def __call__(self, constants: Any, x: Any, t: Any = 0.0) -> jax.Array:
        """The value of each term at the state x, which is one vector."""
        sources = {"constant": jnp.asarray(constants), "entry": jnp.asarray(x).astype(float)}

        def value(form: Any, leaves: Iterator[Any]) -> Any:
            if isinstance(form, str):
                return jnp.asarray(t, float) if form == "time" else sources[form][next(leaves)]
            values = [value(part, leaves) for part in form[1:]]
            return values[0] ** form[0] if isinstance(form[0], int) else _operate(form[0], values)

        pieces = []
        order: list[int] = []
        for form, members in self._alike.items():
            places, rows = zip(*members, strict=True)
            order += places
            if len(members) < _FEWEST_ALIKE:
                pieces += [value(form, iter(row))[None] for row in rows]
            else:
                columns = iter(np.array(rows, np.int32).T)
                pieces.append(jnp.broadcast_to(value(form, columns), len(rows)))
        values = jnp.concatenate(pieces)
        return values if order == sorted(order) else values[np.argsort(order)]
