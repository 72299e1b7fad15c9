"""Files: a `.npz` of plain arrays and a JSON header, written atomically, read without pickle."""

import contextlib
import json
import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from amsjax._errors import AmsError

FORMAT_VERSION = 2

FilePath = str | os.PathLike[str]
Contents = tuple[dict[str, Any], dict[str, np.ndarray]]  # the header and the arrays


def check_writable(name: str, path: FilePath) -> None:
    """Refuse a path that cannot be written, before any work is spent on what would go there."""
    path = Path(path)
    if path.is_dir():
        raise ValueError(f"{name} must name a file, but {path} is a folder.")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"{name}: the folder {path.parent} is missing or read-only.")


def write(path: FilePath, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """After a crash at any moment, `path` holds either its old contents or the new, whole."""
    path = Path(os.path.realpath(path))
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.draft")
    try:
        with draft.open("xb") as file:
            encode(file, header, arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise AmsError(
            f"Could not write {path}: {error.strerror or error}. Any earlier file there is intact. "
            "Free some space or choose another path."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def read(path: FilePath) -> Contents:
    with open(path, "rb") as file:
        return decode(file, path)


def encode(file: BinaryIO, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    contents: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items()}
    contents.update(format_version=np.array(FORMAT_VERSION), header=np.array(json.dumps(header)))
    np.savez(file, **contents)


def decode(file: BinaryIO, name: FilePath) -> Contents:
    try:
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        version = int(arrays.pop("format_version"))
        if version > FORMAT_VERSION:
            raise AmsError(
                f"{name} has format version {version}, and this amsjax reads up to "
                f"{FORMAT_VERSION}. Upgrade amsjax."
            )
        return dict(json.loads(str(arrays.pop("header")))), arrays
    except (AmsError, MemoryError):
        raise
    except KeyError as error:
        raise damaged(name, f"it has no {error}") from None
    except Exception as error:  # zipfile and NumPy have many ways to say that bytes are wrong
        raise damaged(name, str(error)) from None


def damaged(path: FilePath, reason: str) -> AmsError:
    return AmsError(
        f"{path} is damaged or was not written by amsjax ({reason}). "
        "Restore it from a copy, or name another file."
    )
