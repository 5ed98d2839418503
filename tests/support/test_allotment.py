"""Limits on memory and cores, read from made-up control groups and from Slurm's variables."""

import math
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nessfp.errors import ModelError
from nessfp.support import allotment
from nessfp.support.memory import GIB, require_memory
from nessfp.support.threads import available_threads

UNIFIED = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
SEPARATE = (
    "33 32 0:30 {0} /sys/fs/cgroup/cpu,cpuacct rw shared:9 - cgroup cgroup rw,cpu,cpuacct\n"
    "35 32 0:32 {0} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
    "36 32 0:33 {0} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
    "42 32 0:39 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n"
)
UNLIMITED = 9223372036854771712
MACHINES = {
    "a container, version 2": (
        "0::/\n",
        UNIFIED,
        {"memory.max": GIB, "memory.high": "max", "cpu.max": "250000 100000"},
    ),
    "Slurm, version 2": (
        "0::/slurm/job_7/step_0/task_0\n",
        UNIFIED,
        {
            "slurm/job_7/memory.max": GIB,
            "slurm/job_7/cpu.max": "max 100000",
            "slurm/job_7/step_0/memory.max": 2 * GIB,
            "slurm/job_7/step_0/task_0/memory.max": "max",
            "slurm/cpu.max": "150000 50000",
            "slurm/job_8/memory.max": 1,
        },
    ),
    "Slurm, version 1": (
        "4:memory:/slurm/job_7/step_0\n3:cpuset:/other\n2:cpu,cpuacct:/job\n1:name=systemd:/x\n0::/x\n",
        SEPARATE.format("/"),
        {
            "memory/slurm/job_7/memory.limit_in_bytes": GIB,
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": UNLIMITED,
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/job/cpu.cfs_quota_us": 300000,
            "cpu,cpuacct/job/cpu.cfs_period_us": 100000,
        },
    ),
    "a container, version 1, with its limit on a group above": (
        "4:memory:/pod/box\n2:cpu,cpuacct:/pod/box\n",
        SEPARATE.format("/pod/box"),
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/memory.stat": f"cache 5\nhierarchical_memory_limit {GIB}\nrss 7",
            "cpu,cpuacct/cpu.cfs_quota_us": 300000,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
        },
    ),
    "a throttled login, mounted elsewhere": (
        "0::/user.slice/user-5.slice\n",
        UNIFIED.replace("/sys/fs/cgroup", "/sys/fs/cgroup/my\\040groups"),
        {"my groups/user.slice/memory.high": GIB, "my groups/user.slice/cpu.max": "300000 100000"},
    ),
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Lay out a machine of 64 cores, with these control groups."""
    for name in list(os.environ):
        if name.startswith("SLURM_") or name in ("NESSFP_THREADS", "OMP_NUM_THREADS", "NESSFP_MEMORY_GIB"):
            monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(allotment, "_ROOT", tmp_path)
    return lambda *description: lay_out(tmp_path, *description)


def lay_out(root, memberships, mounts, limits):
    files = {f"sys/fs/cgroup/{name}": f"{value}\n" for name, value in limits.items()}
    for name, text in (files | {"proc/self/cgroup": memberships, "proc/self/mountinfo": mounts}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(text.encode())


@pytest.mark.parametrize("name", MACHINES)
def test_the_tightest_group_binds(machine, name):
    machine(*MACHINES[name])
    assert available_threads() == 3
    with pytest.raises(ModelError, match=r"the limit is 0\.8 GiB"):
        require_memory(GIB, "this job", "shrink it")


def test_a_machine_without_groups_has_no_limits(machine):
    assert (allotment.allotted_bytes(), available_threads()) == (math.inf, 64)


def test_a_sliver_of_a_core_is_one_thread_and_the_user_has_the_last_word(machine, monkeypatch):
    machine("0::/\n", UNIFIED, {"cpu.max": "10000 100000"})
    assert available_threads() == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "4,2")
    assert available_threads() == 4


@pytest.mark.parametrize(
    ("variables", "size", "threads"),
    [
        ({"MEM_PER_NODE": "2048", "CPUS_PER_TASK": "5"}, 2 * GIB, 5),
        ({"MEM_PER_CPU": "512", "CPUS_ON_NODE": "6"}, 3 * GIB, 64),
        ({"MEM_PER_NODE": "0", "CPUS_PER_TASK": "128"}, math.inf, 64),
    ],
)
def test_slurm_without_groups(machine, monkeypatch, variables, size, threads):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (allotment.allotted_bytes(), available_threads()) == (size, threads)


@given(st.text() | st.text("0123456789 -max/.\0"), st.text() | st.text("0123456789 -max²"))
def test_any_text_gives_a_positive_limit(tmp_path_factory, group, value):
    root = tmp_path_factory.mktemp("machine")
    lay_out(root, f"0::/{group}\n", UNIFIED, dict.fromkeys(("memory.max", "cpu.max"), value))
    assert allotment._group_bytes(root) > 0 and allotment._group_cores(root) > 0
