import pytest
import torch

from lrv_lightning.compiler.backends import threads
from lrv_lightning.core import machine


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """Puts the process in the group a/b, with these files."""

    def mount(files):
        for name, text in (
            files | {"cgroup": "4:memory:/a/b\n2:cpu,cpuacct:/a\n1:name=systemd:/c\n0::/a/b\n"}
        ).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
        monkeypatch.setattr(machine, "_PROCESS", tmp_path)

    return mount


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "150000 100000"}, 2),
        (
            {"cpu.max": "max 100000", "a/cpu.max": "100000 100000", "a/b/cpu.max": "400000 100000"},
            1,
        ),
        ({"cpu/cpu.cfs_quota_us": "300000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
        ({}, 8),
    ],
)
def test_threads_follow_a_containers_quota(cgroups, files, cores, monkeypatch):
    cgroups(files)
    monkeypatch.setattr(machine, "cores", machine.cores.__wrapped__)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 8)
    assert threads.count() == cores


@pytest.mark.parametrize(
    "files",
    [
        {"memory.max": "5000\n"},
        {"memory.max": "max", "a/memory.max": "5000", "a/b/memory.max": "max"},
        {"memory/memory.limit_in_bytes": "5000"},
        {"memory/a/b/memory.limit_in_bytes": "5000", "memory/c/memory.limit_in_bytes": "1000"},
        {
            "memory/memory.limit_in_bytes": str(2**63 - 4096),
            "memory/a/memory.limit_in_bytes": "5000",
        },
        {"limits": "Max address space  7048  unlimited  bytes", "status": "VmSize:\t 2 kB"},
    ],
)
def test_the_tightest_limit_on_memory_is_seen(cgroups, files):
    cgroups(files)
    assert machine.memory() == 5000
