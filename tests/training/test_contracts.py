"""What every problem and every proposal promises."""

import pickle
from dataclasses import replace

import pytest
import torch
from lightning import LightningDataModule, LightningModule
from torch.testing import assert_close

import lrv_lightning
from lrv_lightning.compiler.backends import Backend
from lrv_lightning.core.settings import Settings
from lrv_lightning.estimators.point_sets import Design
from lrv_lightning.estimators.sampler import Sampler
from lrv_lightning.problems import PROBLEMS
from lrv_lightning.problems.base import Stream, make_targets
from lrv_lightning.products import PRODUCTS
from lrv_lightning.proposals import PROPOSALS
from lrv_lightning.training.plan import make_plan
from tests.helpers import ROOT, draw, fit

PICARD = {"M": 2, "proposal": {"name": "mlp", "level": 2}, "reference": {"level": 3}}
# The problems on a path have suites of their own.
ON_NOISE = [name for name, x in PROBLEMS.items() if not issubclass(x, lrv_lightning.PathProblem)]
CASES = {
    **{name: PICARD if name.startswith("semilinear") else {"M": 24} for name in ON_NOISE},
    "worst_of_put antithetic": {"M": 24, "proposal": "antithetic"},
    "asian_call weighted": {"M": 24, "proposal": "weighted"},
    "autocallable cloud": {"M": 24, "proposal": "cloud"},
    "european_call weighted cloud": {"M": 24, "proposal": {"name": "cloud", "weighted": True}},
    "european_call euler": {"M": 24, "proposal": {"name": "euler", "steps": 8}},
    "ornstein_uhlenbeck mlmc": {"M": 24, "proposal": {"name": "mlmc", "level": 3}},
}


@pytest.fixture(params=CASES)
def plan(request):
    problem = PROBLEMS[request.param.split()[0]]()
    return make_plan(problem, Settings.check(CASES[request.param] | {"device": "cpu"}))


def test_every_problem_and_proposal_is_covered_and_has_its_config():
    def options(group):
        return {path.stem for path in (ROOT / "configs" / group).glob("*.yaml")} - {"auto"}

    assert options("problem") == set(PROBLEMS) == set(PRODUCTS)
    covered = {Settings.check(case).proposal.name for case in CASES.values()} - {"auto"}
    assert options("proposal") == set(PROPOSALS) == covered | {"mc"}


def test_one_parameter_tensor_in_lightnings_classes(plan):
    module = plan.proposal_class(
        plan.estimator, torch.zeros(plan.estimator.layout.shape), plan.settings, 0.1
    )
    assert isinstance(plan.problem, LightningDataModule) and isinstance(module, LightningModule)
    assert [name for name, _ in module.named_parameters()] == ["samples"]


def test_the_backends_agree_in_value_and_gradient(plan):
    fused, params = plan.estimator, draw(plan.problem, 6)
    oracle = fused.like(backend=Backend("torch", dtype=torch.float64))
    samples = Sampler(fused, Design(), "tests").samples()
    assert fused.compiled.backend_name == "fused"

    def results(estimator, dtype):
        contracts, points = (
            params.clone().requires_grad_(),
            samples.to(dtype, copy=True).requires_grad_(),
        )
        values = estimator.compiled(contracts, points)
        by_row = estimator.layout.unravel(
            estimator.compiled.linearize(params, points).jacobian.sum(0)[0]
        )
        by_point, by_parameter = torch.autograd.grad(values.sum(), (points, contracts))
        return values, by_row, by_point, by_parameter[:, plan.problem.domain.continuous]

    expected = results(oracle, torch.float64)
    assert_close(expected[1], expected[2])
    for found, wanted in zip(results(fused, samples.dtype), expected, strict=True):
        assert_close(found.double(), wanted, rtol=0, atol=1e-4 * wanted.abs().max().item())


def test_a_batch_is_a_function_of_seed_rank_and_step(plan):
    reference = plan.settings.reference.model_copy(update={"samples": plan.settings.M})
    targets = make_targets(plan.estimator, reference, draw(plan.problem, 2), 0)
    stream = Stream(plan.draws, targets, 4, 0, range(3), torch.device("cpu"))
    batches = list(plan.problem.streaming(stream).train_dataloader())
    assert_close(next(iter(replace(stream, steps=range(2, 3)))), batches[2], rtol=0, atol=0)
    for other in (batches[1], replace(stream, rank=1).batch(2), replace(stream, seed=1).batch(2)):
        assert not torch.equal(other.params, batches[2].params)


def test_a_declared_scaling_holds(plan):
    params, money = draw(plan.problem, 6), plan.problem.money_columns
    values = plan.estimator.compiled.bind(Sampler(plan.estimator, Design(), "tests").samples())
    scaled = params.clone()
    scaled[:, money] *= 45
    assert_close(values(scaled), values(params) * (45 if money else 1), rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("case", CASES)
def test_training_lowers_the_error_and_the_saved_pricer_prices_the_same(case, tmp_path):
    name = case.split()[0]
    pricer = fit(name, **CASES[case], init="random", steps=150, batch_size=32, test_size=64)
    assert pricer.metrics.errors.l2 < 0.7 * pricer.metrics.initial_errors.l2
    pricer.save(tmp_path)
    params = draw(PRODUCTS[name](), 16)
    for copy in (lrv_lightning.load(tmp_path), pickle.loads(pickle.dumps(pricer))):
        assert torch.equal(copy(params), pricer(params))
    greeks = pricer.greeks(params)
    assert all(values.isfinite().all() for values in greeks.values())
    smooth = [f"d_{x}" for x, ends in PRODUCTS[name]().box.items() if isinstance(ends, tuple)]
    assert list(greeks)[: len(smooth)] == smooth
