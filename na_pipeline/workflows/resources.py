"""The cores and memory that this process may use, and those that a step asks for."""

import ctypes
import math
import os
import platform
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from threadpoolctl import threadpool_limits

MAX_THREADS_PER_STEP = 8
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)
# M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX: one heap for all but the largest arrays.
_MALLOC_OPTIONS = {-1: 2**30, -3: 2**27, -8: 1}


@dataclass(frozen=True)
class Needs:
    """What one step asks of a scheduler. ``minutes`` is a generous limit, not a forecast."""

    cores: int = 1
    memory_gb: float = 0.5
    minutes: int = 10
    gpu: bool = False


def available_cores(root: Path = Path("/")) -> int:
    """Return the cores that CPU affinity and control groups leave to this process."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    for group in _control_groups(root, "cpu"):
        words = _words(group / "cpu.max") or (
            _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        )
        if len(words) == 2 and words[0].isdigit():
            limits.append(max(1, int(words[0]) // int(words[1])))
    return min(limits)


def available_memory_gb(root: Path = Path("/")) -> float:
    """Return the machine's memory, or the limit of a control group where that is lower."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for group in _control_groups(root, "memory"):
        words = _words(group / "memory.max") + _words(group / "memory.limit_in_bytes")
        limits += [int(word) for word in words if word.isdigit()]
    return min(limits) / 2**30


def peak_memory_gb() -> float:
    """Return the most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


def reuse_freed_memory() -> None:
    """Have glibc keep what a short-lived process frees, as fresh pages are slow to come by."""
    if platform.libc_ver()[0] == "glibc":
        for option, value in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, value)


def threads_per_step(cores: int) -> int:
    """Split the cores into as few equal shares as keep each step within its useful maximum."""
    return cores // math.ceil(cores / MAX_THREADS_PER_STEP)


@contextmanager
def limit_threads(threads: int) -> Iterator[None]:
    """Limit the libraries that are loaded, and through the environment those yet to come."""
    before = {name: os.environ.get(name) for name in THREAD_VARIABLES}
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(threads)))
    try:
        with threadpool_limits(threads):
            yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """Yield this process's group and those above it, in versions 1 and 2 of the interface."""
    for line in _words(root / "proc/self/cgroup", "\n"):
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            mount, group = root / "sys/fs/cgroup" / controllers, Path(name.lstrip("/"))
            yield from (mount / path for path in (group, *group.parents))


def _words(path: Path, separator: str | None = None) -> list[str]:
    try:
        return [word for word in path.read_text().split(separator) if word]
    except OSError:
        return []
