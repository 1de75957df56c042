"""Which contracts get a price, and why the others do not."""

from collections.abc import Callable, Mapping
from enum import IntEnum

import numpy as np
import torch

from lrv_lightning.products import Product

MOST_WIDTHS = 3
_ROUNDING = 1e-6  # of a width or an end: a float32 copy of an end is still inside
_NAMED = 3


class Verdict(IntEnum):
    OK = 0
    OUTSIDE = 1
    FAR_OUTSIDE = 2
    INVALID = 3


class Screening:
    """The `verdicts` on contracts (batch, parameters), with a `status` in words for each.

    `faults` are the reasons of rows that are known to be invalid. `holds_at_any_scale` says whether
    the learned price scales as the product claims, and is asked only if that matters.
    """

    def __init__(
        self,
        product: Product,
        params: np.ndarray,
        faults: Mapping[int, str],
        holds_at_any_scale: Callable[[], bool],
    ) -> None:
        self._product, self._domain, self._faults = product, product.domain, faults
        self._holds_at_any_scale = holds_at_any_scale
        self.verdicts = np.zeros(len(params), np.int8)
        self._rows = np.flatnonzero(~self._domain.contains(torch.from_numpy(params)))
        if len(self._rows):
            with np.errstate(all="ignore"):
                self._examine(params[self._rows])
        if faults:
            self.verdicts[list(faults)] = Verdict.INVALID

    @property
    def scales(self) -> np.ndarray:
        """How many times larger each contract is than its like in the box."""
        scales = np.ones(len(self.verdicts))
        if len(self._rows) and self._money:
            scales[self._rows] = 1 / self._shrinking
        return scales

    def _examine(self, typed: np.ndarray) -> None:
        domain, self._typed = self._domain, typed
        allowed = [meaning.allows(x) for meaning, x in zip(domain.meanings, typed.T, strict=True)]
        self._senseless = ~(np.isfinite(typed) & np.stack(allowed, 1))
        self._unmet = ~domain.satisfies(torch.from_numpy(typed)).numpy()
        self._money = self._product.money_columns
        self._scaled = self._rescale(typed) if self._money else typed
        self._widths_out = self._distance(self._scaled)
        farthest = self._widths_out.max(1)
        is_outside, as_typed = farthest > 0, self._distance(typed).any(1)
        if (as_typed & ~is_outside).any() and not self._holds_at_any_scale():
            is_outside = as_typed
        invalid = self._senseless.any(1) | self._unmet.any(1)
        self.verdicts[self._rows] = np.select(
            [invalid, farthest > MOST_WIDTHS, is_outside],
            [Verdict.INVALID, Verdict.FAR_OUTSIDE, Verdict.OUTSIDE],
        )

    def _rescale(self, typed: np.ndarray) -> np.ndarray:
        """Scales the money parameters towards the box, with the first of them kept inside it."""
        money = self._money
        least, most = (
            end[money] / typed[:, money] for end in (self._domain.low, self._domain.high)
        )
        scale = np.sqrt(least.max(1) * most.min(1)).clip(least[:, 0], most[:, 0])
        self._shrinking = np.where(np.isfinite(scale) & (scale > 0), scale, 1)
        scaled = typed.copy()
        scaled[:, money] *= self._shrinking[:, None]
        return scaled

    def _distance(self, params: np.ndarray) -> np.ndarray:
        domain = self._domain
        slack = _ROUNDING * np.maximum(domain.width, np.maximum(abs(domain.low), abs(domain.high)))
        beyond = np.maximum(domain.low - params, params - domain.high) - slack
        return beyond.clip(min=0) / domain.width

    def admitted(self, extrapolate: bool) -> np.ndarray:
        """Which contracts get a price."""
        return self.verdicts <= (Verdict.FAR_OUTSIDE if extrapolate else Verdict.OUTSIDE)

    def status(self, row: int, extrapolate_with: str | None) -> str:
        """`extrapolate_with` names the option that prices far rows, or is None if it is on."""
        verdict = self.verdicts[row]
        if verdict == Verdict.OK:
            return "ok"
        index = int(self._rows.searchsorted(row))
        if verdict == Verdict.INVALID:
            return f"invalid: {self._faults.get(row) or self._cause(index)}"
        status = f"outside: {self._excess(index)}"
        if verdict == Verdict.FAR_OUTSIDE:
            farthest = int(self._widths_out[index].argmax())
            usual = "spots, strike and barrier share one unit" if farthest in self._money else ""
            hint = self._domain.meanings[farthest].unit_hint or usual
            status += f"; over {MOST_WIDTHS} box widths out, so check the units"
            status += f" ({hint})" if hint else ""
            status += f", or use {extrapolate_with}" if extrapolate_with else ""
        return status

    def _cause(self, index: int) -> str:
        if not self._senseless[index].any():
            return self._domain.requirements[self._unmet[index].argmax()]
        column = int(self._senseless[index].argmax())
        name, value = self._domain.names[column], self._typed[index, column]
        if not np.isfinite(value):
            return f"{name} is missing or not a finite number"
        meaning = self._domain.meanings[column]
        hint = f" ({meaning.unit_hint})" if meaning.unit_hint and value > 0 else ""
        return f"{name} is {value:.10g} and must {meaning.requirement}{hint}"

    def _excess(self, index: int) -> str:
        """In the user's own numbers, unless the whole contract is on another scale."""
        domain, typed, scaled = self._domain, self._typed[index], self._scaled[index]
        widths_out = self._widths_out[index]
        note = "" if widths_out.any() else ", and the learned points hold at that scale only"
        if note:
            widths_out, scaled = self._distance(typed), typed
        elif self._money and widths_out[self._money].any():
            as_typed = self._distance(typed)
            if not as_typed[self._money].all():
                widths_out, scaled = as_typed, typed
        outside = sorted(widths_out.nonzero()[0].tolist(), key=lambda i: -widths_out[i])
        parts = []
        for i in outside[:_NAMED]:
            low, high = domain.ranges[domain.names[i]]
            rescaled = f" ({scaled[i]:.6g} on the box's scale)" if scaled[i] != typed[i] else ""
            box = f"is not the fixed {low:g}" if low == high else f"is not in {low:g}..{high:g}"
            parts.append(f"{domain.names[i]} {typed[i]:.10g}{rescaled} {box}")
        more = f" and {len(outside) - _NAMED} more" if outside[_NAMED:] else ""
        return " and ".join(parts) + more + note
