"""Damped Gauss-Newton with momentum, solved in the space of the batch.

Known as SPRING (Goldshlager, Abrahamsen and Lin, 2024). With residuals `r` and Jacobian `J`:

    G = J J^T + damping * mean(diag(J J^T)) * I
    d <- momentum * d + J^T G^-1 (r - momentum * J d)
    samples <- samples - lr * d
"""

from collections.abc import Callable

import torch
from torch import Tensor

from lrv_lightning.kernels import threads
from lrv_lightning.kernels.gram import gram


class GaussNewton(torch.optim.Optimizer):
    """For one parameter tensor. `unravel` puts a row of the Jacobian in that tensor's order."""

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
        residuals: Tensor,
        jacobian: Tensor,
        average: Callable[[Tensor], Tensor] = lambda step: step,
    ) -> None:
        """`residuals` is (rows,) and `jacobian` (rows, numbers). `average` joins several ranks."""
        if closure is not None:
            closure()
        (group,) = self.param_groups
        (samples,) = group["params"]
        state = self.state[samples]
        if not state:
            state["direction"] = samples.new_zeros(samples.numel())
        direction = state["direction"].mul_(group["momentum"])
        system = gram(jacobian)
        with threads.single():
            diagonal = system.diagonal()
            diagonal += (group["damping"] * diagonal.mean()).clamp(min=1e-30)
            factor, failed = torch.linalg.cholesky_ex(system)
            unexplained = residuals - jacobian @ direction
            solution = torch.cholesky_solve(unexplained[:, None], factor)[:, 0]
            solution = solution.masked_fill(failed > 0, torch.nan)  # the run stops on it
            correction = solution.to(jacobian.dtype) @ jacobian
        direction += average(correction)
        samples -= group["lr"] * self._unravel(direction)
