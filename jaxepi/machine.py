"""The cores and the memory that this process may use. In a container or a batch job they are less than the host's."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_UNKNOWN_MEMORY = 8 * 2**30
"""What is assumed where the system does not say, as on Windows."""
_OWN = Path("/proc/self")


def cores() -> int:
    """The number of cores, or fewer if a control group grants the time of only so many."""
    present = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([present, *map(math.ceil, _cpu_quotas())])


@functools.cache
def memory() -> int:
    """The bytes of memory. It is asked once, so that all plans of a process agree."""
    present = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else _UNKNOWN_MEMORY
    files = (group / name for group in _groups("memory") for name in ("memory.max", "memory.limit_in_bytes"))
    return min([present, *(limit for file in files for limit in _numbers(file)), *_within_ulimits()])


def _cpu_quotas() -> Iterator[float]:
    for group in _groups("cpu"):
        numbers = _numbers(group / "cpu.max") or _numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        if len(numbers) == 2:
            quota, period = numbers
            yield quota / period


def _within_ulimits() -> Iterator[int]:
    """What `ulimit -v` and `-d` leave. They count what JAX has reserved and never touches, which can be gigabytes."""
    if sys.platform == "win32":
        return
    import resource

    taken = dict(line.partition(":")[::2] for line in _text(_OWN / "status").splitlines())
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield max(0, limit - 1024 * int(taken.get(field, "0").split()[0]))


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of those above it, in both versions of Linux's cgroups."""
    places: dict[str, str] = {}
    for line in _text(_OWN / "cgroup").splitlines():
        _, controllers, place = line.split(":", 2)
        places |= dict.fromkeys(controllers.split(","), place)
    for line in _text(_OWN / "mountinfo").splitlines():
        _, _, _, root, mounted, *_, options = line.split(" ")
        if " - cgroup2 " in line:
            group = places.get("")
        else:
            group = places.get(controller) if " - cgroup " in line and controller in options.split(",") else None
        if group is not None:
            # A container may be told its group's name on the host, while it has only that group mounted.
            inner = (
                PurePosixPath(group).relative_to(root) if PurePosixPath(group).is_relative_to(root) else PurePosixPath()
            )
            yield from (Path(mounted, part) for part in (inner, *inner.parents))


def _numbers(*files: Path) -> list[int]:
    """The whole numbers in some files. "max" and -1, which mean no limit, are left out."""
    return [int(word) for file in files for word in _text(file).split() if word.isdigit()]


def _text(file: Path) -> str:
    with contextlib.suppress(OSError):
        return file.read_text(errors="replace")
    return ""
