"""Damped Gauss-Newton with momentum, solved in the space of the batch.

Known as SPRING (Goldshlager, Abrahamsen and Lin, 2024). With residuals `r` and Jacobian `J`:

    G = J J^T + damping * mean(diag(J J^T)) * I
    d <- momentum * d + J^T G^-1 (r - momentum * J d)
    samples <- samples - lr * d

The solve is cubic in the rows of `J`, so a large batch corrects `d` one block after another, as in
Kaczmarz's method. Time is then linear in the batch, and memory that of one block.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from lrv_lightning.compiler.backends import threads
from lrv_lightning.compiler.backends.llvm.gram import gram
from lrv_lightning.estimators import Estimator

BLOCK_SIZE = 128  # contracts


class Block(NamedTuple):
    """A block has the residuals of some contracts, and their slopes in the samples."""

    residuals: Tensor  # (rows,)
    jacobian: Tensor  # (rows, numbers)


def linearized(
    estimator: Estimator,
    samples: Tensor,
    params: Tensor,
    targets: Tensor,
    size: int = BLOCK_SIZE,
    doubtful: int = 0,
) -> Iterator[Block]:
    """Returns a batch in blocks of near equal size. Each may overwrite the one before.

    The first `doubtful` contracts count for nothing where a value or a slope is not finite.
    """
    count = -(-len(params) // size)
    for contracts, aims in zip(
        params.tensor_split(count), targets.tensor_split(count), strict=True
    ):
        linear = estimator.compiled.linearize(contracts, samples)
        residuals, jacobian = linear.values - aims, linear.jacobian
        if doubtful > 0:
            is_broken = ~linear.is_finite(doubtful)
            residuals[:doubtful].masked_fill_(is_broken[:, None], 0)
            jacobian[:doubtful].masked_fill_(is_broken[:, None, None], 0)
        doubtful -= len(contracts)
        yield Block(residuals.flatten(), jacobian.flatten(0, 1))


class GaussNewton(torch.optim.Optimizer):
    """This optimizer optimises one parameter tensor.

    `unravel` puts a row of the Jacobian in that tensor's order.
    """

    def __init__(
        self,
        samples: Tensor,
        unravel: Callable[[Tensor], Tensor],
        lr: float,
        damping: float,
        momentum: float,
    ) -> None:
        super().__init__([samples], {"lr": lr, "damping": damping, "momentum": momentum})
        self._unravel = unravel

    @torch.no_grad()
    def step(  # type: ignore[override]
        self,
        closure: Callable[[], object] | None = None,
        *,
        blocks: Iterable[Block],
        average: Callable[[Tensor], Tensor] = lambda direction: direction,
    ) -> Tensor:
        """Returns the sum of the squared residuals. `average` joins several ranks."""
        if closure is not None:
            closure()
        (group,) = self.param_groups
        (samples,) = group["params"]
        state = self.state[samples]
        if not state:
            state["direction"] = samples.new_zeros(samples.numel())
        direction = state["direction"].mul_(group["momentum"])
        squares = []
        for block in blocks:
            direction += _correction(block, direction, group["damping"])
            squares.append(block.residuals.square().sum())
        direction.copy_(average(direction))
        samples -= group["lr"] * self._unravel(direction)
        return torch.stack(squares).sum()


def _correction(block: Block, direction: Tensor, damping: float) -> Tensor:
    residuals, jacobian = block
    system = gram(jacobian)
    with threads.single():
        diagonal = system.diagonal()
        diagonal += (damping * diagonal.mean()).clamp(min=1e-30)
        factor, failed = torch.linalg.cholesky_ex(system)
        unexplained = residuals - jacobian @ direction
        solution = torch.cholesky_solve(unexplained[:, None], factor)[:, 0]
        solution = solution.masked_fill(failed > 0, torch.nan)  # the run stops on it
        return solution.to(jacobian.dtype) @ jacobian
