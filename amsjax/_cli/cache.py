"""JAX's persistent compile cache, kept in the user's cache folder for the command alone."""

import contextlib
import hashlib
import os
import platform
import re
import sys
import threading
import warnings
from pathlib import Path
from typing import Any

import jax
from jax._src import compilation_cache  # loading an entry has no public hook

from amsjax._driver import shelf
from amsjax._xla.logs import muted

_MOST_BYTES = 2**29


def enable() -> None:
    """Change this process's settings, unless the user has set up or turned off JAX's cache."""
    settings = jax.config.values
    if (
        settings["jax_compilation_cache_dir"] is not None
        or not settings["jax_enable_compilation_cache"]
        or (most_bytes := settings["jax_compilation_cache_max_size"]) == 0
    ):
        return
    try:
        folder = _private_folder()
        _prune(folder, _MOST_BYTES if most_bytes < 0 else most_bytes)
    except (OSError, RuntimeError):  # such as no home, or a read-only one
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    # JAX's own bound takes a lock, which a kill can leave behind to stall every later command.
    jax.config.update("jax_compilation_cache_max_size", -1)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    _guard_loading(folder)
    shelf.open_in(folder)


def _user_caches() -> Path:
    if os.path.isabs(chosen := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(chosen)
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData/Local")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _processor() -> str:
    """A name for this kind of CPU. The nodes of a cluster share a home, but not machine code."""
    traits = {platform.machine()}
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text(errors="replace").partition("\n\n")[0]
        traits.update(re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", first, re.M))
    return hashlib.sha256(repr(sorted(traits)).encode()).hexdigest()[:12]


def _private_folder() -> Path:
    """Entries are code that will run, so nobody else may be able to write them."""
    ours = _user_caches() / "amsjax"
    ours.parent.mkdir(parents=True, exist_ok=True)
    for folder in (ours, ours / f"compiled-{_processor()}"):
        folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.stat()
    if sys.platform != "win32" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError(folder)
    return folder


def _prune(folder: Path, most_bytes: int) -> None:
    """Keep the entries that were used last."""
    entries = []
    for file in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # another command may be pruning too
            status = file.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, file))
    for _, size, file in sorted(entries, reverse=True):
        most_bytes -= size
        if most_bytes < 0:
            with contextlib.suppress(OSError):
                file.unlink()


def _guard_loading(folder: Path) -> None:
    """Remove an entry that cannot be loaded. JAX would compile, but never write over it."""
    if (load := getattr(compilation_cache, "get_executable_and_time", None)) is None:
        return
    one_at_a_time = threading.Lock()  # the log level belongs to the whole process

    def load_or_remove(key: str, *arguments: Any, **settings: Any) -> Any:
        try:
            with one_at_a_time, muted():
                return load(key, *arguments, **settings)
        except Exception:
            with contextlib.suppress(OSError):
                (folder / f"{key}-cache").unlink()
            raise  # for JAX to warn of, and go on

    compilation_cache.get_executable_and_time = load_or_remove  # type: ignore[assignment]
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache entry")
