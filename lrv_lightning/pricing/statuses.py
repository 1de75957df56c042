"""Which contracts get a price, and why the others do not."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.core.caching import cached_property
from lrv_lightning.markets.trades import Trades
from lrv_lightning.products import Product
from lrv_lightning.products.verdicts import MOST_WIDTHS, Placing, Verdict, other_terms

_NAMED = 3


class Screening:
    """A screening has `verdicts` on contracts (batch, parameters), each with a `status`.

    `faults` are the reasons of rows that are known to be invalid. `judge` gives a batch's
    `verdicts`. `holds_at_any_scale` says whether the learned price scales as the product claims,
    and is asked only if that matters. `trades` are the rows in their market, if they have one.
    """

    def __init__(
        self,
        product: Product,
        params: np.ndarray,
        faults: Mapping[int, str],
        judge: Callable[[Tensor], Tensor],
        holds_at_any_scale: Callable[[], bool],
        trades: Trades | None = None,
    ) -> None:
        faults = {**_other_terms(product, params), **faults, **product.withdrawn(params)}
        self._product, self._domain, self._faults = product, product.domain, faults
        self._params, self._money = params, product.money_columns
        self.verdicts = np.zeros(len(params), np.int8)
        self.scales = np.ones(len(params))  # how much larger each is than its like in the box
        if len(rows := np.flatnonzero(~self._domain.contains(torch.from_numpy(params)))):
            found, as_typed, self.scales[rows] = judge(torch.from_numpy(params[rows])).numpy().T
            is_doubtful = (found != as_typed).any() and not holds_at_any_scale()
            self.verdicts[rows] = as_typed if is_doubtful else found
        outside = np.flatnonzero((self.verdicts > Verdict.OK) & (self.verdicts < Verdict.INVALID))
        if len(outside):
            for row, reason in product.refusals(torch.from_numpy(params[outside])).items():
                faults.setdefault(int(outside[row]), reason)
        self._trades, self._doubts = trades, dict[int, str]()
        if trades and len(params):
            self._doubts = trades.past_the_quotes(product, params)
            doubted = list(self._doubts)
            self.verdicts[doubted] = self.verdicts[doubted].clip(min=Verdict.OUTSIDE)
        if faults:
            self.verdicts[list(faults)] = Verdict.INVALID

    @cached_property
    def _rows(self) -> np.ndarray:
        """These rows are not ok. The properties below are worked out for them alone."""
        return np.flatnonzero(self.verdicts)

    @cached_property
    def _typed(self) -> Tensor:
        return torch.from_numpy(self._params[self._rows])

    @cached_property
    def _placing(self) -> Placing:
        return Placing.of(self._product, self._typed)

    @cached_property
    def _is_allowed(self) -> np.ndarray:
        return self._domain.allows(self._typed).numpy()

    @cached_property
    def _meets_constraints(self) -> np.ndarray:
        return self._domain.satisfies(self._typed).numpy()

    def admitted(self, extrapolate: bool) -> np.ndarray:
        """Says which contracts get a price."""
        return self.verdicts <= (Verdict.FAR_OUTSIDE if extrapolate else Verdict.OUTSIDE)

    def status(self, row: int, extrapolate_with: str | None) -> str:
        """`extrapolate_with` names the option that prices far rows, or is None if it is on."""
        verdict = self.verdicts[row]
        if verdict == Verdict.OK:
            return "ok"
        index = int(self._rows.searchsorted(row))
        if verdict == Verdict.INVALID:
            return f"invalid: {self._faults.get(row) or self._cause(index)}"
        causes = [self._excess(index)] if row not in self._doubts or self._is_out(index) else []
        status = f"outside: {'; '.join([*causes, *filter(None, [self._doubts.get(row)])])}"
        if verdict == Verdict.FAR_OUTSIDE:
            farthest = int(self._placing.widths_out.numpy()[index].argmax())
            usual = "spots, strike and barrier share one unit" if farthest in self._money else ""
            hint = self._domain.meanings[farthest].unit_hint or usual
            status += f"; over {MOST_WIDTHS} box widths out, so check the units"
            status += f" ({hint})" if hint else ""
            status += f", or use {extrapolate_with}" if extrapolate_with else ""
        return status

    def _is_out(self, index: int) -> bool:
        return bool(self._placing.widths_out[index].any())

    def _cause(self, index: int) -> str:
        """Words why a contract is invalid. `index` is its place among those that are not ok."""
        allowed = self._is_allowed[index]
        if allowed.all():
            return self._domain.requirements[self._meets_constraints[index].argmin()]
        typed = self._params[self._rows[index]]
        is_wrong = ~allowed & np.isfinite(typed)  # such a value may be why another is left blank
        column = int(is_wrong.argmax() if is_wrong.any() else allowed.argmin())
        name, value = self._domain.names[column], typed[column]
        meaning = self._domain.meanings[column]
        if not np.isfinite(value) and column in self._domain.discrete:
            return f"{name} is missing or unknown, and must {meaning.requirement}"
        remedy = self._product.remedy_for(name, self._domain.view(torch.from_numpy(typed)))
        if not np.isfinite(value):
            remedy = f"; {remedy}" if name in self._product.optional else ""
            return f"{name} is missing or not a finite number{remedy}"
        cause = f"{name} is {value:.10g} and must {meaning.requirement}"
        if remedy:
            return f"{cause}; {remedy}"
        return f"{cause} ({meaning.unit_hint})" if meaning.unit_hint and value > 0 else cause

    def _excess(self, index: int) -> str:
        """Words what lies outside, as typed unless the whole contract is on another scale."""
        domain, typed = self._domain, self._params[self._rows[index]]
        scaled = self._placing.scaled.numpy()[index]
        widths_out = self._placing.widths_out.numpy()[index]
        as_typed = self._placing.widths_out_as_typed.numpy()[index]

        only_its_scale_is_wrong = not widths_out.any()
        strike = self._money[0] if self._money else None
        has_another_strike = strike is not None and domain.is_fixed[strike] and as_typed[strike] > 0
        is_partly_inside = widths_out[self._money].any() and not as_typed[self._money].all()
        if only_its_scale_is_wrong or (is_partly_inside and not has_another_strike):
            widths_out, scaled = as_typed, typed

        outside = sorted(widths_out.nonzero()[0].tolist(), key=lambda i: -widths_out[i])
        parts = []
        for i in outside[:_NAMED]:
            if has_another_strike and i in self._money and not only_its_scale_is_wrong:
                parts.append(self._beside_the_strike(i, typed))
            else:
                parts.append(self._beside_its_range(index, i, typed[i], scaled[i]))
        if len(outside) > _NAMED:
            parts.append(f"{len(outside) - _NAMED} more")
        note = ", and the learned points hold at that scale only" if only_its_scale_is_wrong else ""
        return " and ".join(parts) + note

    def _beside_its_range(self, index: int, column: int, typed: float, scaled: float) -> str:
        name = self._domain.names[column]
        low, high = self._domain.ranges[name]
        rescaled = f" ({scaled:.6g} on the box's scale)" if scaled != typed else ""
        box = f"is not the fixed {low:g}" if low == high else f"is not in {low:g}..{high:g}"
        if self._trades:
            return f"{self._trades.describe(self._rows[index], name)} {typed:.4g}{rescaled} {box}"
        return f"{name} {typed:.10g}{rescaled} {box}"

    def _beside_the_strike(self, column: int, typed: np.ndarray) -> str:
        """Words an amount of money as a share of the one that the box fixes."""
        domain, strike = self._domain, self._money[0]
        low, high = (100 * x[column] / domain.low[strike] for x in (domain.low, domain.high))
        share = 100 * typed[column] / typed[strike]
        limit = f"over {high:g}%" if share > high else f"under {low:g}%"
        return (
            f"{domain.names[column]} {typed[column]:.10g} is {limit} of the "
            f"{domain.names[strike]} {typed[strike]:.10g}"
        )


def _other_terms(product: Product, params: np.ndarray) -> dict[int, str]:
    """Words the rows that contradict a term which the box fixes. They are of another trade."""
    domain, faults = product.domain, dict[int, str]()
    for name, differs in other_terms(product, torch.from_numpy(params)).items():
        column = params[:, domain.names.index(name)]
        term = domain.ranges[name][0]
        for row in np.flatnonzero(differs.numpy()).tolist():
            faults.setdefault(
                row,
                f"{name} is {column[row]:.10g}, and this pricer's term sheet has {term:g}; train "
                f"on a range, as problem.domain.{name}=[a,b], or ignore the column",
            )
    return faults
