"""Correlation matrices given as parameters `rho12, rho13, rho23, ...`."""

from collections.abc import Container
from itertools import combinations

import torch
from torch import Tensor

from lrv_lightning.domain.parameters import Parameters

_PIVOT_FLOOR = 1e-14
_ROUNDING = 1e-7  # a singular matrix typed in float32 is this far from valid


def correlation_names(assets: int) -> list[str]:
    return [f"rho{i}{j}" for i, j in combinations(range(1, assets + 1), 2)]


def correlated_assets(names: Container[str]) -> int:
    """Returns the size of the correlation matrix that `names` spell out in full."""
    assets = 1
    while all(name in names for name in correlation_names(assets + 1)):
        assets += 1
    return assets


def correlate(p: Parameters, w: Tensor) -> Tensor:
    """Returns independent normals `w` (..., assets) with the correlations `rho12`, ... of `p`.

    The correlations may be perfect.

    >>> p = Parameters(torch.tensor([0.6]), {"rho12": 0})  # as a payoff gets it
    >>> correlate(p, torch.ones(2))
    tensor([1.0000, 1.4000])
    """
    return w if correlated_assets(p) == 1 else w @ correlation_factor(p).T


def correlation_factor(p: Parameters) -> Tensor:
    """Returns the lower Cholesky factor."""
    return _cholesky(p)[0].to(p.rho12.dtype)


def is_correlation_matrix(p: Parameters) -> Tensor:
    return _cholesky(p)[1].amin() >= -_ROUNDING


def _cholesky(p: Parameters) -> tuple[Tensor, Tensor]:
    """Returns the lower factor and its squared diagonal, which is negative if there is none.

    It works in float64, since the pivots of a nearly singular matrix cancel.
    """
    assets = correlated_assets(p)
    one = torch.ones_like(p.rho12, dtype=torch.float64)
    zero = torch.zeros_like(one)
    rows: list[list[Tensor]] = []
    pivots = []
    for i in range(assets):
        row: list[Tensor] = []
        for j, above in enumerate(rows):
            explained = sum((a * b for a, b in zip(row, above, strict=False)), zero)
            row.append((p[f"rho{j + 1}{i + 1}"].double() - explained) / above[j])
        pivots.append(one - sum((x * x for x in row), zero))
        rows.append([*row, pivots[-1].clamp(min=_PIVOT_FLOOR).sqrt()])
    factor = torch.stack([torch.stack(row + [zero] * (assets - len(row))) for row in rows])
    return factor, torch.stack(pivots)


def draw_correlations(count: int, assets: int, generator: torch.Generator) -> Tensor:
    """Returns correlations (count, pairs) that are uniform on all valid matrices.

    The correlations of a Wishart matrix with `assets + 1` degrees of freedom have that law.
    """
    device = generator.device
    rows = torch.randn(count, assets, assets + 1, generator=generator, device=device).double()
    rows /= rows.norm(dim=-1, keepdim=True)
    first, second = torch.triu_indices(assets, assets, 1, device=device)
    return (rows[:, first] * rows[:, second]).sum(-1)
