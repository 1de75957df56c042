"""The rules by which a contract is in the box, outside or invalid. Exported code has them too."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.domain import Domain
from lrv_lightning.products import Product

MOST_WIDTHS = 3
_ROUNDING = 1e-6  # of a width or an end: a float32 copy of an end is still inside


class Verdict(IntEnum):
    OK = 0
    OUTSIDE = 1
    FAR_OUTSIDE = 2
    INVALID = 3


@dataclass(frozen=True)
class Placing:
    """Contracts lie this far outside the box. All fields but the first are (..., parameters)."""

    shrinking: Tensor
    scaled: Tensor
    widths_out: Tensor
    widths_out_as_typed: Tensor

    @classmethod
    def of(cls, product: Product, typed: Tensor) -> "Placing":
        """Money is scaled towards the box, with the first such parameter kept inside it."""
        domain, money = product.domain, product.money_columns
        shrinking, scaled = torch.ones_like(typed[..., 0]), typed
        if money:
            least, most = (
                typed.new_tensor(x[money]) / typed[..., money] for x in (domain.low, domain.high)
            )
            scale = (least.amax(-1) * most.amin(-1)).sqrt().clamp(least[..., 0], most[..., 0])
            shrinking = torch.where(scale.isfinite() & (scale > 0), scale, 1)
            is_money = typed.new_tensor(np.isin(range(len(domain.names)), money)) != 0
            scaled = torch.where(is_money, typed * shrinking[..., None], typed)
        return cls(shrinking, scaled, _distance(domain, scaled), _distance(domain, typed))


def verdicts(product: Product, contract: Tensor) -> Tensor:
    """Returns one contract's verdict at its best scale, its verdict as typed, and that scale."""
    placing, domain = Placing.of(product, contract), product.domain
    is_valid = domain.allows(contract).all() & domain.meets_constraints(contract)
    for differs in other_terms(product, contract).values():
        is_valid = is_valid & ~differs
    farthest = placing.widths_out.amax()
    is_outside = torch.stack([farthest, farthest + placing.widths_out_as_typed.amax()]) > 0
    found = torch.where(farthest > MOST_WIDTHS, int(Verdict.FAR_OUTSIDE), is_outside.double())
    found = torch.where(is_valid, found, int(Verdict.INVALID))
    return torch.cat([found, 1 / placing.shrinking[None]])


def other_terms(product: Product, params: Tensor) -> dict[str, Tensor]:
    """Says for each term that the box fixes which contracts (..., parameters) contradict it."""
    ranges, p = product.domain.ranges, product.domain.view(params)
    fixed = {name: ranges[name][0] for name in product.fixed_terms if product.may_omit(name)}
    return {name: (p[name] - term).abs() > _ROUNDING * abs(term) for name, term in fixed.items()}


def _distance(domain: Domain, params: Tensor) -> Tensor:
    slack = _ROUNDING * np.maximum(domain.width, np.maximum(abs(domain.low), abs(domain.high)))
    beyond = torch.maximum(
        params.new_tensor(domain.low) - params, params - params.new_tensor(domain.high)
    )
    return (beyond - params.new_tensor(slack)).relu() / params.new_tensor(domain.width)
