"""How a process uses its machine: the processors it may have, its memory and its disks."""

import ctypes
import gc
import math
import os
import shutil
from contextlib import suppress
from pathlib import Path

CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")
LEAST_ROOM = 5e6  # bytes: a failed write leaves a little


def processors() -> int:
    """Those that this process may run on, within its container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with suppress(OSError, ValueError):  # no control group, or "max" for no quota
        quota, period = map(int, CPU_QUOTA.read_text().split())
        count = min(count or 1, math.ceil(quota / period))
    return count or 1


def thread_settings(threads: int) -> dict[str, str]:
    """The variable that sizes the numerical libraries' pools, unless the user has set it."""
    return {} if "OMP_NUM_THREADS" in os.environ else {"OMP_NUM_THREADS": str(threads)}


def memory_settings() -> dict[str, str]:
    """Have glibc ask for huge pages, unless the user tunes it. Others ignore the variable.

    A fit makes and frees large arrays at every step, and each small page costs a fault.
    """
    return {"GLIBC_TUNABLES": os.environ.get("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1")}


def is_full(folder: Path) -> bool:
    """Whether the disk that holds it has next to no room."""
    return shutil.disk_usage(folder).free < LEAST_ROOM


def collect_seldom() -> None:
    """Collecting garbage during the libraries' imports adds a fifth to them."""
    gc.set_threshold(100_000)


def return_memory() -> None:
    """Hand freed memory back to the system. Allocators keep it, where no other step can use it."""
    import pyarrow

    pyarrow.default_memory_pool().release_unused()
    with suppress(AttributeError, TypeError):  # only glibc has this
        ctypes.CDLL(None).malloc_trim(0)
