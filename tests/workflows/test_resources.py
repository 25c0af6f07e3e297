import os
import resource
import sys
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from na_pipeline.workflows.resources import (
    available_cores,
    available_memory_gb,
    peak_memory_gb,
    threads_per_step,
)

VERSION_2 = {
    "proc/self/cgroup": "0::/jobs/42\n",
    "sys/fs/cgroup/jobs/cpu.max": "350000 100000\n",
    "sys/fs/cgroup/jobs/42/cpu.max": "max 100000\n",
    "sys/fs/cgroup/jobs/memory.max": "max\n",
    "sys/fs/cgroup/jobs/42/memory.max": f"{2**29}\n",
}
# In a container the group's own path is not mounted, and the limits are at the top.
VERSION_1 = {
    "proc/self/cgroup": "4:memory:/docker/ab\n3:cpu,cpuacct:/docker/ab\n",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "300000\n",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": f"{2**29}\n",
}


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
@pytest.mark.parametrize(("affinity", "cores"), [(16, 3), (2, 2)])
def test_the_lowest_limit_counts(tmp_path, monkeypatch, files, affinity, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(affinity)), raising=False)
    assert available_cores(tmp_path) == affinity
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (available_cores(tmp_path), available_memory_gb(tmp_path)) == (cores, 0.5)


def test_without_affinity_and_proc_the_whole_machine_counts(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 10)
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": 2**14, "SC_PHYS_PAGES": 2**20}.get)
    assert (available_cores(tmp_path), available_memory_gb(tmp_path)) == (10, 16)


@pytest.mark.parametrize(("platform", "reported"), [("linux", 2**21), ("darwin", 2**31)])
def test_peak_memory_comes_in_kilobytes_or_bytes(monkeypatch, platform, reported):
    monkeypatch.setattr(sys, "platform", platform)
    monkeypatch.setattr(resource, "getrusage", lambda _: SimpleNamespace(ru_maxrss=reported))
    assert peak_memory_gb() == 2


@given(st.integers(1, 256))
def test_default_threads_leave_few_cores_idle(cores):
    threads = threads_per_step(cores)
    assert 1 <= threads <= min(cores, 8)
    assert cores % threads <= cores / 5
