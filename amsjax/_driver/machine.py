"""What this process may use: cores and memory, within the limits of a container or a scheduler."""

import contextlib
import os
from pathlib import Path
from typing import Any

import jax

_CGROUPS = Path("/sys/fs/cgroup")


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def memory_bytes() -> float:
    """The machine's memory or the limit set on this process, whichever is less."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _limit_files():
        with contextlib.suppress(ValueError, OSError):  # "max" stands for no limit
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files() -> list[Path]:
    """The memory limits of this process's control group and of those above it."""
    group = Path()
    with contextlib.suppress(OSError, IndexError):
        group = Path(Path("/proc/self/cgroup").read_text().split("0::/")[1].splitlines()[0])
    files = [_CGROUPS / folder / "memory.max" for folder in (group, *group.parents)]
    return [*files, _CGROUPS / "memory" / "memory.limit_in_bytes"]


def tree_bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def require_memory(what: str, needed: float, available: float, remedy: str) -> None:
    """Refuse at once what would otherwise end with the process killed."""
    if needed > available:
        raise ValueError(
            f"{what} would take {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"are available. {remedy}"
        )
