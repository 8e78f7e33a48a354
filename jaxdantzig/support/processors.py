"""How many cores this process should keep busy."""

import contextlib
import math
import os
from pathlib import Path, PurePosixPath


def allowed_cores() -> int:
    """The least of the process's affinity, its container's quota and `OMP_NUM_THREADS`."""
    affinity = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    limits = [len(affinity) or os.cpu_count() or 1, *cgroup_quotas(Path("/"))]
    # OpenMP takes a list, for nested levels, and ignores a value that it cannot read.
    given = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if given.isdecimal() and int(given) > 0:
        limits.append(int(given))
    return min(limits)


def cgroup_quotas(root: Path) -> list[int]:
    """The CPU quotas, in whole cores, of Linux's control groups that hold this process."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    quotas = []
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if not controllers:  # Version 2.
            mount, files = "sys/fs/cgroup", ["cpu.max"]
        elif "cpu" in controllers.split(","):
            mount, files = "sys/fs/cgroup/cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        # A parent's quota binds too, and a container may see its own group at the mount's root.
        group = PurePosixPath(name.lstrip("/"))
        for folder in (root / mount / each for each in (group, *group.parents)):
            # No quota reads as "max" or -1.
            with contextlib.suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / f).read_text() for f in files).split())
                if quota > 0:
                    quotas.append(math.ceil(quota / period))
    return quotas
