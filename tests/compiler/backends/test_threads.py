import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from lrv_lightning.compiler.backends import threads
from lrv_lightning.core.errors import LrvError
from tests.helpers import ROOT, fit


def test_a_limit_reaches_no_other_thread_and_ends():
    before = torch.get_num_threads()
    with threads.limited(torchs=before + 1), ThreadPoolExecutor(1) as host:
        assert torch.get_num_threads() == before + 1
        assert host.submit(torch.get_num_threads).result() == before
    assert torch.get_num_threads() == before


def test_a_thread_that_outlives_the_main_one_still_works():
    script = """if True:
        import threading
        from lrv_lightning.compiler.backends import threads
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


def test_work_that_was_queued_for_a_refused_thread_never_runs_unawaited(monkeypatch):
    release, callers = threading.Event(), []

    def refuse(_):
        raise RuntimeError("can't start new thread")

    def work():
        callers.append(threading.current_thread())

    threads._pool.cache_clear()
    with threads.limited(3):
        (pool := threads._pool(2)).submit(release.wait, 60)
        monkeypatch.setattr(threading.Thread, "start", refuse)
        threads.together(work, 3)
        assert list(threads.ahead(abs, [-1, -2])) == [1, 2]
    release.set()
    pool.shutdown()
    assert callers == [threading.current_thread()]


def test_a_child_forked_while_another_thread_compiles_can_price():
    stored = ROOT / "tests" / "fixtures" / "format_2" / "asian_option-cloud.safetensors"
    script = f"""if True:
        import os, signal, threading, time, lrv_lightning
        pricer = lrv_lightning.load({str(stored)!r})
        contract = [1, 100, 0.1, 1, 0.03, 0, 0.2, 100, 6, 2, 100]
        (compiler := threading.Thread(target=pricer.greeks, args=[contract])).start()
        children = []
        for pause in (0.02, 0.2):
            time.sleep(pause)
            if not (child := os.fork()):
                signal.alarm(120)
                os._exit(0 if 0 < pricer.greeks(contract)["d_spot"] < 1 else 1)
            children.append(child)
        print([os.waitpid(child, 0)[1] for child in children])"""
    assert subprocess.check_output([sys.executable, "-Wignore", "-c", script]) == b"[0, 0]\n"


def test_prefetched_items_come_in_order_and_an_error_comes_in_its_place():
    def items():
        yield from range(50)
        raise LrvError("line 51")

    seen = []
    with threads.limited(2), pytest.raises(LrvError, match="line 51"):
        for item in threads.prefetched(items()):
            seen.append(item)
    assert seen == list(range(50))


def test_an_iterator_is_at_rest_once_its_prefetching_is_closed():
    has_begun = threading.Event()

    def items():
        yield 0
        has_begun.set()
        time.sleep(0.1)
        yield 1

    source = items()
    with threads.limited(2):
        prefetching = threads.prefetched(source)
        assert next(prefetching) == 0
        assert has_begun.wait(30)  # another thread has asked for the second item
        prefetching.close()
    assert not source.gi_running
