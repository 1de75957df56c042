"""The claim in `scales_with`: that scaling those parameters together scales the price."""

import logging
import math

from torch import Tensor

from lrv_lightning.domain import Draws
from lrv_lightning.errors import LrvError
from lrv_lightning.estimators import Estimator, Mean
from lrv_lightning.estimators.base import runs_users_code
from lrv_lightning.payoff_checks.backends import NUDGE
from lrv_lightning.sampling import seeds

log = logging.getLogger(__name__)

_FACTORS = (2**-7, 2**6)  # powers of two, which round nothing
_CONTRACTS, _SAMPLES, _NUMBERS = 1024, 32, 1 << 21
_TOLERANCE = 1e-3  # of the values' size; the small factor magnifies any fixed amount


def require_scaling(estimator: Estimator, draws: Draws) -> None:
    """Refuses a true payoff that does not scale, and says so if only the priced one does not."""
    if not scaling_fault(estimator, draws):
        return
    product = estimator.product.unsmoothed()
    if Mean.suits(product):
        fault = scaling_fault(Mean(product, 1, estimator.backend), draws)
    elif estimator.estimates_price:
        fault = scaling_fault(estimator.like(product=product), draws)
    else:
        fault = None  # `scales_with` speaks of the price, and this estimates something else
    if fault:
        raise LrvError(
            f"{product.title}.scales_with={product.scales_with} does not hold: {fault}. Make each "
            "fixed amount, such as a rebate, a parameter and list it too, or remove scales_with."
        )
    log.warning(
        "%s scales, but not as it is priced (is `smoothing` an amount of money?), so contracts on "
        "another scale than the box's will be `outside`.",
        product.title,
    )


def scaling_fault(estimator: Estimator, draws: Draws) -> str | None:
    """Returns a contract whose value does not scale, in words, if one is found."""
    product, backend = estimator.product, estimator.backend
    if not runs_users_code(estimator) or not (money := product.money_columns):
        return None
    generator = seeds.generator("scaling trial")
    coordinates = sum(term.coordinates for term in estimator.layout.terms)
    count = max(min(_CONTRACTS, _NUMBERS // (_SAMPLES * coordinates)), 16)
    params = draws(count, generator, edges=count // 2)
    # Off the ties between two ends, which the rounding of logarithms settles either way.
    params[:, money] *= 1 + 1e-3 * params[:, money].uniform_(generator=generator)
    normals = [
        1.5 * params.new_empty(count, _SAMPLES, math.prod(shape)).normal_(generator=generator)
        for shape in estimator.layout.noise_shapes
    ]

    def compared(factor: float, nudge: float) -> tuple[Tensor, Tensor]:
        """Says which values do not scale by `factor`, and by what each does."""
        scaled = params.clone()
        scaled[:, money] *= factor
        blocks = estimator.layout.from_normals([(x * nudge).to(backend.dtype) for x in normals])
        before, after = (estimator.compiled.each(x, blocks) for x in (params, scaled))
        size = before.abs() + before.nan_to_num(0, 0, 0).abs().mean(0)
        agrees = (after / factor - before).abs() <= _TOLERANCE * size
        return before.isfinite() & ~agrees, after / before

    for factor in _FACTORS:
        differs, ratio = compared(factor, 1)
        again, _ = compared(factor, NUDGE)
        if len(found := (differs & again).nonzero()):
            row, output = found[ratio[differs & again].isfinite().byte().argmax()]
            return (
                f"scaling them by {factor:g} scales the payoff by {ratio[row, output]:.4g} at "
                f"{product.domain.describe(params[row])}"
            )
    return None
