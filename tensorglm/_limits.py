"""Stated limits, and the check that work fits in memory before it is allocated."""

import contextlib
import sys
from pathlib import Path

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


def available_memory() -> int:
    """Bytes that can still be allocated, under the machine's, container's and process's caps."""
    room = [psutil.virtual_memory().available]
    used = psutil.Process().memory_info()
    if sys.platform == "linux":
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            room.append(cap - used.vms)
        with contextlib.suppress(OSError, ValueError):
            room.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - used.rss)
    return max(0, min(room))


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse `what` if it needs more memory than there is."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (room := available_memory()):
        raise LimitError(
            f"{what} would need {n_bytes / 1e9:,.2f} GB of memory, and {room / 1e9:,.2f} GB is "
            f"available. {remedy}"
        )
