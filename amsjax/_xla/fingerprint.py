"""Digests of a user's functions that are the same in any process.

Only what the user wrote goes in, and nothing of the engine around it, so that a later amsjax
recognises the problem of an earlier checkpoint.
"""

import contextlib
import contextvars
import hashlib
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from amsjax._xla import jaxprs

_ADDRESS = re.compile(r"0x[0-9a-f]{6,}")


class Source:
    """What was noted while one function was traced."""

    def __init__(self) -> None:
        self.code: set[str] = set()
        self.numbers: set[str] = set()


_recording: contextvars.ContextVar[Source | None] = contextvars.ContextVar("source", default=None)


def digest(*values: Any) -> str:
    return hashlib.sha256(_ADDRESS.sub("", repr(values)).encode()).hexdigest()[:32]


def digest_of_arrays(arrays: Iterable[Any]) -> str:
    hashed = hashlib.sha256()
    for shape, dtype, data in map(jaxprs.contents, arrays):
        hashed.update(f"{shape}{dtype}".encode() + data)
    return hashed.hexdigest()[:32]


@contextlib.contextmanager
def recording() -> Iterator[Source]:
    source = Source()
    token = _recording.set(source)
    try:
        yield source
    finally:
        _recording.reset(token)


def note_function(name: str, function: Callable[..., Any], arguments: Any) -> bool:
    """Add a user's function to the recording, if there is one.

    Returns False if its constants change from one trace to the next.
    """
    if (source := _recording.get()) is None:
        return True
    try:
        program, again = (jax.make_jaxpr(lambda *a: function(*a))(*arguments) for _ in range(2))
    except TypeError:  # a result that is not an array; the caller will say so
        return True
    literals = _literals(program)
    source.code.add(digest(name, jaxprs.structure(program, jaxprs.is_index_constant)))
    source.numbers.update(digest_of_arrays([v]) for v in literals if v.dtype.kind == "f")
    return _constants(program) == _constants(again)


def _literals(program: Any) -> list[np.ndarray]:
    atoms = [atom for equation in jaxprs.all_equations(program) for atom in equation.invars]
    atoms += jaxprs.opened(program)[0].outvars
    return [jaxprs.literal_value(atom) for atom in atoms if isinstance(atom, Literal)]


def _constants(program: Any) -> str:
    on_host = [
        const for const in jaxprs.opened(program)[1] if not isinstance(const, jax.core.Tracer)
    ]
    return digest_of_arrays(_literals(program) + on_host)
