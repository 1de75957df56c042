import pytest
import torch
from torch.testing import assert_close

from lrv_lightning.compiler.backends import Backend
from lrv_lightning.core.settings import Schedule
from lrv_lightning.estimators import Mean
from lrv_lightning.products import EuropeanCall
from lrv_lightning.proposals.gauss_newton import BLOCK_SIZE, Block, GaussNewton, linearized
from lrv_lightning.proposals.optimizers import rate_factor
from tests.helpers import draw, generator

JACOBIAN = torch.randn(6, 12, dtype=torch.float64, generator=generator())
RESIDUALS = JACOBIAN[:, 0].sin()


def undamped_step(blocks):
    samples = torch.zeros(12, dtype=torch.float64)
    squares = GaussNewton(samples, lambda x: x, 1, 1e-12, 0.9).step(blocks=blocks)
    return samples, squares


def test_an_undamped_step_is_the_least_norm_solution():
    samples, _ = undamped_step([Block(RESIDUALS, JACOBIAN)])
    assert_close(samples, -torch.linalg.pinv(JACOBIAN) @ RESIDUALS)


def test_sweeps_over_blocks_converge_to_the_solution_of_the_whole():
    halves = list(map(Block, RESIDUALS.chunk(2), JACOBIAN.chunk(2)))
    samples, squares = undamped_step(halves * 100)
    assert_close(samples, -torch.linalg.pinv(JACOBIAN) @ RESIDUALS)
    assert_close(squares, 100 * RESIDUALS @ RESIDUALS)


def test_only_doubtful_contracts_are_dropped_where_they_have_no_value():
    estimator, params = Mean(EuropeanCall(), 16, Backend()), draw(EuropeanCall(), 8)
    params[[1, 4, 6]] = torch.nan
    samples, targets = torch.randn(16, 1, generator=generator()), params.new_zeros(8, 1)
    blocks = linearized(estimator, samples, params, targets, size=4, doubtful=5)
    rows = torch.cat([torch.column_stack(block) for block in blocks])
    assert not rows[[1, 4]].any()
    assert rows.isnan().any(1).nonzero().flatten().tolist() == [6]


@pytest.mark.parametrize("count", [1, BLOCK_SIZE, BLOCK_SIZE + 1, 1000])
def test_blocks_are_small_and_cover_the_batch(count):
    estimator, params = Mean(EuropeanCall(), 16, Backend()), draw(EuropeanCall(), count)
    samples, targets = torch.randn(16, 1, generator=generator()), params[:, :1]
    residuals = [block.residuals for block in linearized(estimator, samples, params, targets)]
    assert max(map(len, residuals)) <= BLOCK_SIZE
    assert_close(
        torch.cat(residuals),
        (estimator.compiled(params, samples) - targets)[:, 0],
        atol=1e-4,
        rtol=0,
    )


@pytest.mark.parametrize("steps", [30_000, 60])
def test_the_piecewise_schedule_scales_with_the_run(steps):
    schedule = Schedule(name="piecewise", warmup=0, milestones=(0.5, 0.833333))
    edges = [0, steps // 2 - 1, steps // 2, steps * 5 // 6 - 1, steps * 5 // 6]
    assert [rate_factor(schedule, x, steps) for x in edges] == pytest.approx([1, 1, 0.1, 0.1, 0.01])
