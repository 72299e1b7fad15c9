"""Compiled loops kept on disk for the command, found again without tracing the engine.

JAX's own cache is keyed by the lowered program, and lowering takes longer than all else that a
second command does. The key here is what the program is made from, if that can be written down.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import zlib
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

from amsjax._xla import settings
from amsjax._xla.logs import muted
from amsjax._xla.traced import Program

_folder: Path | None = None


def open_in(folder: Path) -> None:
    """Entries are code that will run, so nobody else may be able to write to the folder."""
    global _folder
    _folder = folder


def place_for(scheme: Any, device: Any) -> Path | None:
    """The file for this scheme's loop, if it may have one."""
    if _folder is None or device.platform != "cpu":
        return None
    leaves, tree = jax.tree.flatten(scheme)
    versions = _source_digest(), jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS")
    arguments = _spelled_out(tree), list(map(jax.typeof, leaves))
    text = repr((versions, settings.meaning(), device.id, arguments))
    if " at 0x" in text:  # an object that its description does not pin down
        return None
    return _folder / f"loop-{hashlib.sha256(text.encode()).hexdigest()}-cache"


def put(place: Path, name: str, programs: list[Any]) -> None:
    with contextlib.suppress(Exception):  # a cache is never worth a failure
        entries = [serialize_executable.serialize(program)[::2] for program in programs]
        draft = place.with_name(f"{os.getpid()}-{place.name}")
        draft.write_bytes(zlib.compress(pickle.dumps((name, entries)), 1))
        draft.replace(place)


def get(place: Path, device: Any, arguments: list[Any]) -> tuple[str, list[Any]] | None:
    """What was `put`, given each program's arguments; None if it is missing or damaged."""
    with contextlib.suppress(Exception), muted():
        name, entries = pickle.loads(zlib.decompress(place.read_bytes()))
        return name, [
            serialize_executable.deserialize_and_load(
                code, jax.tree.structure((inputs, {})), outputs, execution_devices=[device]
            )
            for (code, outputs), inputs in zip(entries, arguments, strict=True)
        ]
    return None


@functools.cache
def _source_digest() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _spelled_out(node: Any) -> Any:
    if isinstance(node, jax.tree_util.PyTreeDef):
        return _spelled_out((node.node_data(), node.children()))
    if isinstance(node, Program):
        return _spelled_out(node.structure)
    if inspect.isfunction(node) and node.__module__.startswith("jax.") and not node.__closure__:
        return node.__module__, node.__qualname__
    return [_spelled_out(part) for part in node] if isinstance(node, tuple | list) else node
