"""The memory and CPUs that this process may use: by the machine, its cgroups, and Slurm."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_at_hand() -> float:
    """In bytes."""
    known = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        known.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for group in _cgroups("memory"):
        known += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    # The job's memory on this node is shared by its tasks, so all of its CPUs here count.
    cpus = _slurm_cpus("SLURM_CPUS_ON_NODE", "SLURM_CPUS_PER_TASK") or available_threads()
    known += [_slurm_bytes("SLURM_MEM_PER_NODE"), _slurm_bytes("SLURM_MEM_PER_CPU") * cpus]
    return min(known)


def available_threads() -> int:
    if hasattr(os, "sched_getaffinity"):
        known = [len(os.sched_getaffinity(0))]
    else:
        known = [os.cpu_count() or 1]
    for group in _cgroups("cpu"):
        first_version = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        if len(share := _numbers(group / "cpu.max") or first_version) == 2:
            known.append(math.ceil(share[0] / share[1]))
    return min(*known, _slurm_cpus("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE") or known[0])


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's groups and all above them, in both versions. Each one's limit binds it."""
    lines = ["0::/", f"1:{controller}:/"]  # what a container sees, if it sees no more
    with suppress(OSError, ValueError):
        lines += MEMBERSHIP.read_text().splitlines()
    for line in lines:
        controllers, _, own = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            group = PurePosixPath(own.lstrip("/"))
            yield from (CGROUPS / controllers / above for above in (group, *group.parents))


def _numbers(file: Path) -> list[int]:
    """The positive ones. No limit is written as max, or as -1."""
    try:
        words = file.read_text().split()
    except (OSError, ValueError):
        return []
    return [int(word) for word in words if word.isdecimal() and int(word)]


def _slurm_cpus(*names: str) -> int:
    """The first of these variables that is set, or 0."""
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal() and int(value)), 0)


def _slurm_bytes(name: str) -> float:
    """Slurm counts in MiB unless a unit follows, and 0 means all that there is."""
    found = re.fullmatch(r"(\d+)([KMGT]?)B?", os.environ.get(name, "").upper())
    if not found or not int(found[1]):
        return math.inf
    return int(found[1]) * 1024 ** " KMGT".index(found[2] or "M")
