"""What this process may use: cores and memory, within the limits of a container or a scheduler."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

_CGROUPS = Path("/sys/fs/cgroup")
_PROCESS = Path("/proc/self")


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


def _limit_files() -> Iterator[Path]:
    """The memory limits of this process's control group and of those above it.

    Both versions of cgroups nest: SLURM limits a job, and puts its tasks two levels further down.
    """
    groups = {"cgroup": Path("/"), "cgroup2": Path("/")}
    for line in _lines("cgroup"):
        controllers, _, place = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(place)
    for version, root, mount in _mounts():
        group = groups[version]
        name = "memory.max" if version == "cgroup2" else "memory.limit_in_bytes"
        below = group.relative_to(root) if group.is_relative_to(root) else Path()
        yield from (mount / folder / name for folder in (below, *below.parents))


def _mounts() -> Iterator[tuple[str, Path, Path]]:
    """For each tree of memory limits: its version, the group at its top, and its place."""
    yield "cgroup2", Path("/"), _CGROUPS
    yield "cgroup", Path("/"), _CGROUPS / "memory"
    for line in _lines("mountinfo"):
        mount, _, source = (part.split() for part in line.partition(" - "))
        if source[:1] == ["cgroup2"] or (
            source[:1] == ["cgroup"] and "memory" in source[-1].split(",")
        ):
            yield source[0], Path(mount[3]), Path(mount[4])


def _lines(name: str) -> list[str]:
    try:
        return (_PROCESS / name).read_text(errors="replace").splitlines()
    except OSError:  # not Linux
        return []


def tree_bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def require_memory(what: str, needed: float, available: float, remedy: str) -> None:
    """Refuse at once what would otherwise end with the process killed."""
    if needed > available:
        raise ValueError(
            f"{what} would take {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"are available. {remedy}"
        )
