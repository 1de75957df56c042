"""The directions in which clouds spread: where the payoff moves most, and across each jump."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from lrv_lightning.compiler.backends import Backend
from lrv_lightning.compiler.backends.torch.interpreter import interpreter
from lrv_lightning.compiler.graph import Node, Trace, rewritten
from lrv_lightning.compiler.passes.decisions import decisions, margin
from lrv_lightning.core.errors import LrvError
from lrv_lightning.domain import Draws, seeds
from lrv_lightning.estimators.point_sets import Design, PointSet
from lrv_lightning.products.base import Product

Basis = Sequence[Sequence[float]]

_CONTRACTS, _POINTS = 64, 8192
_JUMP_CONTRACTS, _JUMP_POINTS = 8, 2048
_SMALL_NOISE, _SMALL_NOISE_WITH_JUMPS = 2, 3  # these take all directions
_MOST_CHOSEN = 4
_CROSSING = 0.25  # of the squared cosine that a random direction would have with a jump's normal
_DIGITS = 4  # so that every processor finds the same basis


def checked_count(directions: object, size: int) -> int | None:
    if directions == "all":
        return size
    if directions is None or (type(directions) is int and 1 <= directions <= size):
        return directions
    raise LrvError(
        f"proposal.directions={directions} is not allowed: use all, or a whole number from 1 to "
        f"{size}, the size of the noise."
    )


def checked_basis(basis: Basis, count: int | None, size: int) -> list[list[float]]:
    try:
        rows = torch.tensor(basis, dtype=torch.float64, device="cpu")
        fits = rows.shape == (count or len(rows), size) and len(rows) > 0
        if fits and (rows @ rows.T - torch.eye(len(rows), device="cpu")).abs().max() < 0.01:
            return list(rows.tolist())
    except (TypeError, ValueError):
        pass
    raise LrvError(
        f"proposal.basis must have one row of {size} numbers for each direction, of length 1 and "
        "at right angles: leave it out, and it is found for you."
    )


def find_basis(trace: Trace, product: Product, count: int | None) -> Basis:
    """Returns `count` orthonormal rows, or else as few as cross every jump."""
    trace = rewritten(trace, Node.on)
    size = math.prod(product.noise_shape)
    margins = [margin(x) for x in decisions(trace)]
    small = _SMALL_NOISE_WITH_JUMPS if margins else _SMALL_NOISE
    if count == size or (count is None and size <= small):
        return torch.eye(size, device="cpu").tolist()
    params = Draws(product.domain)(_CONTRACTS, seeds.generator("directions"))
    payoff = _mean_gradients(trace, trace.outputs[:1], params, _POINTS, size)
    normals = _mean_gradients(trace, margins, params[:_JUMP_CONTRACTS], _JUMP_POINTS, size)
    # The jumps settle the first direction too, where the payoff is flat on average.
    weighed = torch.cat([payoff[0], normals.flatten(0, 1) / max(len(margins), 1) ** 0.5 / 4])
    basis = _leading(weighed, payoff.new_zeros(0, size))
    while len(basis) < (count or min(_MOST_CHOSEN, size)):
        cosines = (normals @ basis.T).square().sum(2).mean(1)
        missed = cosines * size < _CROSSING * normals.square().sum(2).mean(1)
        if not (missed.any() or count):
            break
        basis = _leading(_aligned_sum(normals[missed]) if missed.any() else weighed, basis)
    return (basis.round(decimals=_DIGITS) + 0.0).tolist()


def _mean_gradients(
    trace: Trace, outputs: list[Node], params: Tensor, count: int, size: int
) -> Tensor:
    """Returns `E[f(w) w]`, which counts jumps too, as (outputs, contracts, size).

    Each is scaled to a length of 1, or is 0.
    """
    if not outputs:
        return params.new_zeros(0, len(params), size)
    generator = seeds.generator("directions", count)
    design = Design("sobol", finish="matched")
    backend = Backend(dtype=torch.float64)
    points = PointSet(design, count, (size,), backend, generator)(generator)
    samples = torch.nn.functional.pad(points, (0, len(trace.sample) - size))
    values = interpreter(replace(trace, outputs=outputs))(params[:, None], samples.T.contiguous().T)
    gradients = values.nan_to_num(0, 0, 0).permute(2, 0, 1) @ points / count
    scale = values.nan_to_num(0, 0, 0).abs().mean(1).T[..., None]
    length = gradients.norm(dim=2, keepdim=True)
    return torch.where(length > 1e-6 * scale, gradients / length, 0)


def _aligned_sum(normals: Tensor) -> Tensor:
    """Returns one direction for many jumps: their sum, each with the sign that cancels no other."""
    total = torch.zeros_like(normals[0])
    for normal in normals:
        total += normal * torch.where((normal * total).sum(1, keepdim=True) < 0, -1, 1)
    return total


def _leading(vectors: Tensor, basis: Tensor) -> Tensor:
    """Returns `basis`, and the direction at right angles to it in which `vectors` spread most."""
    free = torch.eye(basis.shape[1]).to(basis) - basis.T @ basis
    spread = free @ vectors.T @ vectors @ free + 1e-6 * free
    row = torch.linalg.eigh(spread).eigenvectors[:, -1]
    return torch.cat([basis, row[None] * (1 if row.sum() >= 0 else -1)])
