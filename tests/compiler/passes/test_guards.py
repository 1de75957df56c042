"""Work that a contract does not need is skipped, and no value or derivative changes."""

from itertools import product

import torch
from torch.testing import assert_close

from lrv_lightning.compiler.backends import Backend
from lrv_lightning.compiler.backends.llvm import values
from lrv_lightning.compiler.backends.program import staged
from lrv_lightning.compiler.graph import Graph
from lrv_lightning.compiler.passes.guards import guards


def test_a_node_is_guarded_only_if_every_use_is():
    graph = Graph(32)
    flag, w = graph.parameter(0) > 0, graph.sample(0)
    shared = w * w
    own = shared.apply("exp")
    of_the_other_arm = shared.apply("sin")
    chosen = flag.where(own, of_the_other_arm)
    assert guards([chosen], 1) == {own: flag}
    assert guards([chosen, own], 1) == guards([chosen], 2) == {}


def test_a_flag_of_the_sample_guards_nothing_but_what_it_implies():
    graph = Graph(32)
    flag, w = graph.parameter(0) > 0, graph.sample(0)
    own, is_up = w.apply("exp"), w > 0
    assert guards([is_up.where(own, 0)], 1) == {}
    assert guards([is_up.where(flag, 0).where(own, 0)], 1) == {own: flag}
    assert guards([is_up.where(1, flag).where(own, 0)], 1) == {}


def test_a_long_kernel_with_skipped_stages_agrees_with_pytorch(monkeypatch):
    def integrand(p, w):
        x = w[0]
        for leg in range(3):
            moved = x
            for _ in range(150):
                moved = moved + 0.01 * torch.sin(p[3] * moved + w[leg + 1])
            x = torch.where(p[leg] > 0, moved, x / 2)
        return torch.where(x > 0, x * x, x)[None]

    seen = []
    monkeypatch.setattr(values, "staged", lambda *x: seen.extend(found := staged(*x)) or found)
    monkeypatch.setenv("LRV_LIGHTNING_CACHE", "off")
    params = torch.tensor(
        [[*flags, 0.7] for flags in product((0, 1), repeat=3)], dtype=torch.float64
    )
    samples = torch.randn(19, 4, generator=torch.Generator().manual_seed(0))
    fused, eager = (Backend(x).kernel(integrand, params[0], samples[0]) for x in ("fused", "torch"))
    assert_close(fused.bind(samples)(params), eager.bind(samples)(params), rtol=1e-4, atol=1e-5)
    found, true = (x.linearize(params, samples).jacobian for x in (fused, eager))
    assert_close(found, true, rtol=1e-3, atol=1e-5)
    assert len({stage.guard for stage in seen} - {None}) >= 3
