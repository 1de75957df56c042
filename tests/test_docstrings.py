"""Every public name has an example, and each example runs."""

import doctest
import sys
from pathlib import Path

import pytest

import lrv_lightning
from lrv_lightning import models, problems
from tests.helpers import ROOT

PUBLIC = [getattr(lrv_lightning, name) for name in lrv_lightning.__all__]
PUBLIC += [*problems.PROBLEMS.values(), *(getattr(models, name) for name in models.__all__)]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda x: x.__name__)
def test_the_example_runs(public, call_run):
    Path("examples").symlink_to(ROOT / "examples")
    Path("outputs").mkdir()
    Path("outputs/call").symlink_to(call_run)
    names = dict(vars(sys.modules[public.__module__]))
    example = doctest.DocTestParser().get_doctest(
        public.__doc__, names, public.__name__, None, None
    )
    results = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert results.attempted and not results.failed
