"""The cache of compiled code saves work, and can neither change a price nor stop one."""

import os

import pytest
import torch

from lrv_lightning.kernels import Backend, cache
from lrv_lightning.kernels.llvm import loop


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
