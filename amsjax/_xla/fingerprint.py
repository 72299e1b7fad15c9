"""Digests of a user's functions that are the same in any process.

Only what the user wrote goes in, and nothing of the engine around it, so that a later amsjax
recognises the problem of an earlier checkpoint. `Source.code` and `Source.numbers` are all that
files of format 1 can be compared by, so what goes into those two must never change.
"""

import contextlib
import contextvars
import dataclasses
import hashlib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from amsjax._xla import jaxprs
from amsjax._xla.settings import has_usual_threefry

_ADDRESS = re.compile(r"0x[0-9a-f]{6,}")


class Source:
    """What was noted while one function was traced. `Origin` says what each set is for."""

    def __init__(self) -> None:
        self.code: set[str] = set()
        self.numbers: set[str] = set()
        self.programs: set[str] = set()
        self.placement: set[str] = set()


@dataclasses.dataclass(frozen=True)
class _Recording:
    source: Source
    parameters: dict[int, str]  # the digest of the value that a tracer stands for, by its id
    callers: tuple[str, ...] = ()
    is_differentiated: bool = False


_recording: contextvars.ContextVar[_Recording | None] = contextvars.ContextVar(
    "recording", default=None
)


def digest(*values: Any) -> str:
    return hashlib.sha256(_ADDRESS.sub("", repr(values)).encode()).hexdigest()[:32]


def digest_of_arrays(arrays: Iterable[Any]) -> str:
    hashed = hashlib.sha256()
    for shape, dtype, data in map(jaxprs.contents, arrays):
        hashed.update(f"{shape}{dtype}".encode() + data)
    return hashed.hexdigest()[:32]


def layouts(program: Any) -> tuple[bool, ...]:
    """How each draw lays out its random bits, which the parameters of its equation do not say."""
    draws = ("random_bits", "random_split", "random_gamma")
    equations = jaxprs.all_equations(program)
    return tuple(has_usual_threefry(e) for e in equations if e.primitive.name in draws)


@contextlib.contextmanager
def _as_current(current: _Recording | None) -> Iterator[None]:
    token = _recording.set(current)
    try:
        yield
    finally:
        _recording.reset(token)


@contextlib.contextmanager
def recording() -> Iterator[Source]:
    source = Source()
    with _as_current(_Recording(source, {})):
        yield source


def called_by(name: str) -> contextlib.AbstractContextManager[None]:
    """Functions noted in here are told apart from their namesakes under another caller."""
    now = _recording.get()
    return _as_current(now and dataclasses.replace(now, callers=(*now.callers, name)))


def differentiated() -> contextlib.AbstractContextManager[None]:
    """Functions noted in here are used through their gradient, so its rules count too."""
    now = _recording.get()
    return _as_current(now and dataclasses.replace(now, is_differentiated=True))


def note_parameters(leaves: Sequence[Any], stand_ins: Sequence[Any]) -> None:
    """Add the leaves of a problem, and learn which tracer stands for each."""
    if (now := _recording.get()) is None:
        return
    if whole := [leaf for leaf in leaves if isinstance(leaf, int | np.integer | np.bool_)]:
        now.source.numbers.add(digest(*map(int, whole)))
    digests = list(map(_digest_of_value, leaves))
    now.parameters.update(zip(map(id, stand_ins), digests, strict=True))
    if any(digests):
        now.source.placement.add(digest(*filter(None, digests)))


def note_values(name: str, values: Any) -> None:
    """Add a pytree of the user's numbers that is neither in the problem nor inside a function."""
    now = _recording.get()
    if now and (digests := list(filter(None, map(_digest_of_value, jax.tree.leaves(values))))):
        now.source.placement.add(digest(now.callers, name, digests))


def note_count(name: str, count: int) -> None:
    """Add a whole number that shapes the program, and so is no leaf of the problem."""
    if now := _recording.get():
        now.source.numbers.add(digest(name, count))


def note_function(
    name: str,
    function: Callable[..., Any],
    arguments: Any,
    extras: Mapping[str, Any] | None = None,
) -> bool:
    """Add a user's function to the recording, if there is one. It closes over `extras`, like `t`.

    Returns False if its constants change from one trace to the next.
    """
    if (now := _recording.get()) is None:
        return True
    try:
        program, again = (jax.make_jaxpr(lambda *a: function(*a))(*arguments) for _ in range(2))
    except TypeError:  # a result that is not an array; the caller will say so
        return True
    source, structure = now.source, jaxprs.structure(program, jaxprs.is_index_constant)
    source.code.add(digest(name, structure))
    floats = [v for v in _literals(program) if not jaxprs.is_key(v) and v.dtype.kind == "f"]
    source.numbers.update(digest_of_arrays([v]) for v in floats)

    known = now.parameters | {
        id(leaf): f"{extra} {i}"
        for extra, value in (extras or {}).items()
        for i, leaf in enumerate(jax.tree.leaves(value))
        if isinstance(leaf, jax.core.Tracer)
    }

    def held_by(program: Any) -> list[str]:
        return [known.get(id(c)) or _digest_of_value(c) for c in jaxprs.opened(program)[1]]

    role, held = (*now.callers, name), held_by(program)
    source.placement.add(digest(role, held))
    source.programs.add(digest(role, structure, held, layouts(program)))
    if now.is_differentiated and (gradient := _custom_gradient(program, function, arguments)):
        structure = jaxprs.structure(gradient, lambda const: False)
        source.programs.add(digest(role, "gradient", structure, held_by(gradient)))
    return _constants(program) == _constants(again)


def _custom_gradient(program: Any, function: Callable[..., Any], arguments: Any) -> Any:
    """The gradient's program, unless the function's own program settles what that is."""
    names = (equation.primitive.name for equation in jaxprs.all_equations(program))
    if not any(name.startswith("custom_") for name in names):
        return None
    if [aval.shape for aval in program.out_avals] != [()]:  # the caller will refuse it
        return None

    def value(*arguments: Any) -> Any:
        return jnp.real(jax.tree.leaves(function(*arguments))[0]).astype(float)

    with _as_current(None):
        return jax.make_jaxpr(jax.grad(value))(*arguments)


def _digest_of_value(value: Any) -> str:
    """Of a number or an array, in the type that JAX gives it. Empty for anything else."""
    if isinstance(value, jax.core.Tracer):
        return ""
    if jaxprs.is_key(value) and isinstance(value, jax.Array):
        return digest(str(value.dtype), digest_of_arrays([value]))
    if not isinstance(value, int | float | complex | np.generic | np.ndarray | jax.Array):
        return ""
    array = np.asarray(value)
    if not jnp.issubdtype(array.dtype, jnp.number) and array.dtype != bool:
        return ""
    with np.errstate(over="ignore"):
        return digest_of_arrays([array.astype(jax.dtypes.canonicalize_dtype(array.dtype))])


def _literals(program: Any) -> list[np.ndarray]:
    atoms = [atom for equation in jaxprs.all_equations(program) for atom in equation.invars]
    atoms += jaxprs.opened(program)[0].outvars
    return [jaxprs.literal_value(atom) for atom in atoms if isinstance(atom, Literal)]


def _constants(program: Any) -> str:
    on_host = [
        const for const in jaxprs.opened(program)[1] if not isinstance(const, jax.core.Tracer)
    ]
    return digest_of_arrays(_literals(program) + on_host)
