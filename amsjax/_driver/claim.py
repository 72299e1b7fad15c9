"""Being the only writer of a checkpoint, on any file system, without outliving a kill.

A lock dies with its process, but a cluster's file system may have no locks, or locks that reach
only one node. So a writer also keeps a file changing. One that has stopped changing is of a writer
that has died, and is taken over; no clocks are compared.
"""

import contextlib
import glob
import itertools
import os
import secrets
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock

from amsjax._errors import AmsError
from amsjax._estimates.storage import FilePath

_BEAT_SECONDS = 1.0
_SILENCE_SECONDS = 10.0  # after which a writer is taken for dead


@contextlib.contextmanager
def claimed(path: FilePath) -> Iterator[Callable[[], None]]:
    """Be the only writer. Call what it yields before each write, to be sure of it still."""
    path = Path(os.path.realpath(path))
    with contextlib.ExitStack() as stack:
        try:
            if has_lock := _has_locks(path.parent):
                stack.enter_context(filelock.FileLock(f"{path}.lock").acquire(blocking=False))
            confirm = stack.enter_context(_heartbeat(path, has_lock))
        except (filelock.Timeout, FileExistsError):
            raise AmsError(
                f"{path} is in use by another job. Wait for that one, or choose another checkpoint."
            ) from None
        except OSError as error:
            raise AmsError(f"Could not lock {path}: {error}. Choose another folder.") from error
        for draft in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.draft"):
            draft.unlink(missing_ok=True)  # left by a writer that was killed
        yield confirm


def _has_locks(folder: Path) -> bool:
    """Without them, filelock would use a marker file, which a kill leaves behind."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


@contextlib.contextmanager
def _heartbeat(path: Path, has_lock: bool) -> Iterator[Callable[[], None]]:
    """Keep `path`.writer changing. Raises FileExistsError if another job does."""
    pulse = Path(f"{path}.writer")
    signature = f"{_host()}\n{os.getpid()}\n{secrets.token_hex(8)}\n".encode()
    _outlast_writer(pulse, has_lock)
    ended = threading.Event()

    def is_ours() -> bool:
        return (_read(pulse) or b"").startswith(signature)

    def confirm() -> None:
        if not is_ours():
            raise AmsError(
                f"{path} was taken over by another job while this one stood still, or "
                f"{pulse.name} was removed. Run one job at a time: repeat the call to resume."
            )

    def beat(number: int) -> None:
        # To the open file and not to its name, so as never to overwrite a successor's.
        file.seek(0)
        file.write(signature + b"%d\n" % number)
        os.fsync(file.fileno())

    def keep_beating() -> None:
        for number in itertools.count(1):
            if ended.wait(_BEAT_SECONDS):
                return
            with contextlib.suppress(OSError):  # the next checkpoint will report a failing disk
                beat(number)

    heart = threading.Thread(target=keep_beating, name="amsjax-heartbeat", daemon=True)
    file = pulse.open("xb", buffering=0)
    try:
        beat(0)
        heart.start()
        yield confirm
    finally:
        ended.set()
        if heart.is_alive():
            heart.join()
        with contextlib.suppress(OSError):
            file.close()
            if is_ours():
                pulse.unlink()


def _outlast_writer(pulse: Path, has_lock: bool) -> None:
    """Remove the file of a writer that has died, and leave that of a living one."""
    if (first := _read(pulse)) is None:
        return
    deadline = time.monotonic() + _SILENCE_SECONDS
    while not _is_known_dead(first, has_lock) and time.monotonic() < deadline:
        time.sleep(_BEAT_SECONDS / 4)
        if _read(pulse) != first:
            return
    pulse.unlink(missing_ok=True)


def _is_known_dead(signature: bytes, has_lock: bool) -> bool:
    """Only of a writer on this host can one tell without waiting."""
    host, process, *_ = [*signature.decode(errors="replace").split("\n"), ""]
    if host != _host() or not process.isdecimal():
        return False
    if has_lock:
        return True
    try:
        os.kill(int(process), 0)  # sends nothing
    except (OSError, OverflowError) as error:
        return isinstance(error, ProcessLookupError)
    return False


def _host() -> str:
    """Containers may share a name and still number their processes apart."""
    with contextlib.suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def _read(pulse: Path) -> bytes | None:
    try:
        return pulse.read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise AmsError(
            f"Could not read {pulse}: {error.strerror}. Remove it if no job is running."
        ) from error
