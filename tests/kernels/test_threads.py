import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from lrv_lightning import machine
from lrv_lightning.kernels import threads
from tests.helpers import fit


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
def test_threads_follow_a_containers_quota(files, cores, tmp_path, monkeypatch):
    for name, text in (files | {"cgroup": "0::/a/b\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(machine, "cores", machine.cores.__wrapped__)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 8)
    assert threads.count() == cores


def test_a_limit_reaches_no_other_thread_and_ends():
    before = torch.get_num_threads()
    with threads.limited(torchs=before + 1), ThreadPoolExecutor(1) as host:
        assert torch.get_num_threads() == before + 1
        assert host.submit(torch.get_num_threads).result() == before
    assert torch.get_num_threads() == before


def test_a_thread_that_outlives_the_main_one_still_works():
    script = """if True:
        import threading
        from lrv_lightning.kernels import threads
        def late():
            threading.main_thread().join()
            with threads.limited(2):
                threads.together(lambda: print(*threads.ahead(abs, [-1, -2])), 2)
        threading.Thread(target=late).start()"""
    assert subprocess.check_output([sys.executable, "-c", script]) == b"1 2\n"


def test_nobody_waits_for_a_thread_that_has_not_begun():
    release, callers = threading.Event(), []
    with threads.limited(2):
        threads._pool(1).submit(release.wait, 60)
        threads.together(lambda: callers.append(threading.current_thread()), 2)
        squares = list(threads.ahead(lambda x: x * x, range(9)))
        release.set()
    assert callers == [threading.current_thread()] and squares == [x * x for x in range(9)]


@pytest.mark.parametrize("problem", ["worst_of_put", "heston_call"])
def test_a_run_gives_the_same_bits_on_any_number_of_threads(problem):
    def run(count):
        with threads.limited(count):
            return fit(problem, 64, steps=10, test_size=8, init="random")

    one, three = run(1), run(3)
    assert torch.equal(one.samples, three.samples) and one.metrics.errors == three.metrics.errors
