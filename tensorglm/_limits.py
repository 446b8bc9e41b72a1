"""Stated limits, and the check that work fits in memory before it is allocated."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import joblib
import psutil

from tensorglm.errors import LimitError

MAX_ORDER = 8
MAX_VOXELS = 2**28
MAX_PARAMETERS = 20_000
MAX_MODEL_BYTES = 2**30
MAX_MANIFEST_BYTES = 2**25
MAX_MODEL_ARRAYS = 60_000

# Asking the system costs more than a small allocation does.
_ALWAYS_FITS = 2**25
_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")


def available_memory() -> int:
    """Bytes that can still be allocated, under the machine's, container's and process's caps."""
    room = [psutil.virtual_memory().available]
    used = psutil.Process().memory_info()
    if sys.platform == "linux":
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            room.append(cap - used.vms)
    for group in _control_groups("memory"):
        for limit in _numbers(group / "memory.max") or _numbers(group / "memory.limit_in_bytes"):
            room.append(limit - max(used.rss, _held(group)))
    per_core = _slurm("MEM_PER_CPU") * (_slurm("CPUS_ON_NODE") or _slurm("CPUS_PER_TASK") or 1)
    if megabytes := _slurm("MEM_PER_NODE") or per_core:
        room.append(megabytes * 2**20 - used.rss)
    return max(0, min(room))


def available_cores() -> int:
    """The cores that this process may use, under its container's and Slurm's limits."""
    return min(_system_cores(), _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE") or sys.maxsize)


@cache
def _system_cores() -> int:
    cores = [int(joblib.cpu_count())]
    for group in _control_groups("cpu"):
        older = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        if len(quota := _numbers(group / "cpu.max") or older) == 2 and min(quota) > 0:
            cores.append(math.ceil(quota[0] / quota[1]))
    return min(cores)


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of those above it, any of which may set a limit."""
    for line in _text(_OWN_GROUPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (_GROUPS / controllers / folder for folder in (own, *own.parents))


def _held(group: Path) -> int:
    """What a cgroup's processes hold, apart from cached files, which the system takes back."""
    sizes = dict(line.split() for line in _text(group / "memory.stat").splitlines())
    return int(sizes.get("anon") or sizes.get("total_rss") or 0)


def _numbers(path: Path) -> list[int]:
    """A limit's numbers. Where there is no limit, the file has "max" or -1 in their place."""
    return [int(word) for word in _text(path).split() if word.isdigit()]


def _text(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text()
    return ""


def _slurm(name: str) -> int:
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdigit() else 0


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse `what` if it needs more memory than there is."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (room := available_memory()):
        raise LimitError(
            f"{what} would need {n_bytes / 1e9:,.2f} GB of memory, and {room / 1e9:,.2f} GB is "
            f"available. {remedy}"
        )
