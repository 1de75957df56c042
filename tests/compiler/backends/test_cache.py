"""The cache of compiled code saves work, and can neither change a price nor stop one."""

import os
import shutil
import subprocess
import sys

import pytest
import torch

from lrv_lightning.compiler.backends import Backend, cache
from lrv_lightning.compiler.backends.llvm import loop
from tests.helpers import ROOT


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compilations(monkeypatch):
    sources, compile = [], loop.object_code
    monkeypatch.setattr(loop, "object_code", lambda *x: sources.append(x) or compile(*x))
    return sources


def value(factor):
    """Returns `2 * 3 * factor`, as a new process would find it."""
    loop._place_for.cache_clear()
    kernel = Backend().kernel(lambda p, w: p * w * factor, torch.ones(1), torch.ones(1))
    return kernel.bind(torch.full((4, 1), 3.0))(torch.full((1, 1), 2.0)).item()


def test_code_is_compiled_once_for_each_graph(folder, compilations):
    assert [value(5), value(7), value(5), value(7)] == [30, 42, 30, 42]
    assert len(compilations) == len(list(folder.iterdir())) == 2


@pytest.mark.parametrize("harm", ["cut", "flipped", "swapped", "shared file", "shared folder"])
def test_what_cannot_be_trusted_is_compiled_anew(folder, compilations, harm):
    value(5)
    (path,) = folder.iterdir()
    value(7)
    content, other = path.read_bytes(), next(x for x in folder.iterdir() if x != path)
    flipped = content[:200] + bytes([content[200] ^ 1]) + content[201:]
    changes = {"cut": content[:100], "flipped": flipped, "swapped": other.read_bytes()}
    if harm in changes:
        path.write_bytes(changes[harm])
    else:
        (path if harm == "shared file" else folder).chmod(0o777)
    assert value(5) == 30 and len(compilations) == 3


def test_a_cache_that_is_off_or_cannot_be_made_stops_nothing(folder, monkeypatch):
    folder.write_text("a file is in its way")
    assert value(5) == 30
    monkeypatch.setenv(cache.VARIABLE, "off")
    assert value(5) == 30 and os.listdir() == ["cache"]


def test_the_oldest_code_gives_way(folder, monkeypatch, compilations):
    value(5)
    (first,) = folder.iterdir()
    os.utime(first, (0, 0))
    monkeypatch.setattr(cache, "_MOST_BYTES", 3 * first.stat().st_size // 2)
    value(7)
    assert not first.exists() and len(list(folder.iterdir())) == 1


@pytest.mark.parametrize(
    ("variable", "value_of_it", "place"),
    [
        ("XDG_CACHE_HOME", "relative", ".cache/lrv_lightning"),
        ("XDG_CACHE_HOME", "{home}/a/b", "a/b/lrv_lightning"),
        (cache.VARIABLE, "~/k", "k"),
    ],
)
def test_the_folder_is_made_as_xdg_says(tmp_path, monkeypatch, variable, value_of_it, place):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv(cache.VARIABLE)
    monkeypatch.setenv(variable, value_of_it.format(home=tmp_path / "home"))
    umask = os.umask(0o002)
    try:
        value(5)
    finally:
        os.umask(umask)
    assert os.listdir() == ["home"] and len(os.listdir(tmp_path / "home" / place)) == 1


def test_the_key_is_that_of_the_imported_compiler(tmp_path):
    shutil.copytree(ROOT / "lrv_lightning", "lrv_lightning")
    ask = "from lrv_lightning.compiler.backends.cache import key_of; {}; print(key_of())"
    upgrade = "print('#', file=open('lrv_lightning/compiler/graph.py', 'a'), flush=True)"
    before, during, after = (
        subprocess.check_output([sys.executable, "-c", ask.format(x)])
        for x in ("pass", upgrade, "pass")
    )
    assert before == during != after
