"""The routines that fill a contract's table of derivatives. What does not exist is marked."""

import torch
from torch import Tensor

from lrv_lightning.domain.parameters import CORRELATION
from lrv_lightning.greeks import kinks
from lrv_lightning.greeks.method import Method
from lrv_lightning.greeks.narrow import NarrowBumps, in_column, moved, region_of, settled
from lrv_lightning.greeks.routines import Routine, Runner
from lrv_lightning.greeks.wide import WideBumps

_EDGE = 1e-3  # a correlation this near to invalid is bumped
_ROOT_BUMP = 0.1  # of the usual one, which is sized for a payoff that jumps
_SAME_PRICE = 1e-4


def routines_of(method: Method) -> dict[str, Routine]:
    """Returns them all. Callers start at `greeks`, or at `examined` for the slopes of one side."""
    return {
        **NarrowBumps(method).routines(),
        **WideBumps(method).routines(),
        **_Table(method).routines(),
    }


class _Table:
    """A table is (batch, k, places), and flat between routines."""

    def __init__(self, method: Method) -> None:
        self._method, self._domain = method, method.product.domain
        self._count = method.parameters
        self._k = method.outputs
        self._places = len(method.columns)

    def routines(self) -> dict[str, Routine]:
        count, size = self._count, self._k * self._places
        return {
            "has_room": Routine(self.has_room, [count, 1], 1),
            "smooth": Routine(self.smooth, [count], size),
            "mended_entry": Routine(self.mended_entry, [count, *[1] * 8], 2),
            "mended": Routine(self.mended, [count, size, 1], 2 * size),
            "examined": Routine(self.examined, [count], 2 * size),
            "greeks": Routine(self.greeks, [count], self._k * len(self._method.greek_places)),
        }

    def greeks(self, run: Runner, params: Tensor) -> Tensor:
        """Gives (batch, Greeks, k), flat, with NaN for a Greek that does not exist."""
        table, exists = run.call("examined", params).unflatten(1, (2, self._k, -1)).unbind(1)
        table = torch.where((exists != 0) & table.isfinite(), table, torch.nan)
        return table[..., self._method.greek_places].mT.flatten(1)

    def examined(self, run: Runner, params: Tensor) -> Tensor:
        """Gives the table, and then which of its entries exist."""
        table = run.call("smooth", params)
        usual = torch.cat([table, torch.ones_like(table)], 1)
        if not self._method.knows_kinks:
            return usual
        step = kinks.nudges(self._domain, params, shuffled=True)
        here, up, down = (run.call("landmarks", x) for x in (params, params + step, params - step))
        is_certain = here[:, 1:] <= kinks.NO_NOISE
        is_plain = (here == up)[:, :1] & (here == down)[:, :1] & (here[:, 1:] > kinks.NO_NOISE)
        is_suspect = ~(is_plain & table.isfinite().all(1, keepdim=True))
        mended = run.call("mended", params, table, is_certain.double(), when=is_suspect)
        return torch.where(is_suspect, mended, usual)

    def smooth(self, run: Runner, params: Tensor) -> Tensor:
        """Gives a table that is right wherever the price is smooth."""
        entries = dict.fromkeys(range(self._places), params.new_zeros(len(params), self._k))
        entries |= self._narrow_slopes(run, params)
        entries |= self._narrow_curvatures(run, params)
        entries |= self._wide_entries(run, params)
        entries |= self._wide_curvatures(run, params)
        return torch.stack(list(entries.values()), 2).flatten(1)

    def has_room(self, run: Runner, params: Tensor, column: Tensor) -> Tensor:
        up, down = (
            run.call("validity", moved(params, column, torch.full_like(column, x)))
            for x in (_EDGE, -_EDGE)
        )
        return (up != 0) & (down != 0)

    def _narrow_slopes(self, run: Runner, params: Tensor) -> dict[int, Tensor]:
        """Returns, by place, what the kernel gives exactly, and else slopes by narrow bumps."""
        method = self._method
        columns = [place for place in method.narrow_places if place < self._count]
        if method.exactness == "none":
            return self._bumped(run, "narrow_slope", params, columns)
        places = [*range(self._count), *method.exact_curvatures]
        if not (columns or method.exact_curvatures):
            return {}
        exact = run.call("exact", params).unflatten(1, (self._k, -1)).unbind(2)
        entries = {x: y for x, y in zip(places, exact, strict=True) if x in method.narrow_places}
        # At a singular matrix, part of the slope in a correlation hides in the root of zero.
        if rhos := [i for i in columns if self._domain.meanings[i] == CORRELATION]:
            items = params.new_tensor(rhos).expand(len(params), -1)[..., None]
            is_on_edge = run.for_each("has_room", [params], items)[..., 0] == 0
            bumped = self._bumped(run, "narrow_slope", params, rhos, _ROOT_BUMP, is_on_edge)
            for i, column in enumerate(rhos):
                entries[column] = torch.where(
                    is_on_edge[:, i, None], bumped[column], entries[column]
                )
        return entries

    def _narrow_curvatures(self, run: Runner, params: Tensor) -> dict[int, Tensor]:
        method = self._method
        places = [
            x for x in method.narrow_places if x >= self._count and x not in method.exact_curvatures
        ]
        return self._bumped(run, "narrow_curvature", settled(method.product, params), places)

    def _bumped(
        self,
        run: Runner,
        routine: str,
        params: Tensor,
        places: list[int],
        share: float = 1,
        when: Tensor | None = None,
    ) -> dict[int, Tensor]:
        if not places:
            return {}
        is_needed = None if when is None else when.any(1, keepdim=True)
        bumps = share * run.call("bump_sizes", params, when=is_needed)[:, places]
        columns = params.new_tensor([self._method.columns[x] for x in places]).expand_as(bumps)
        found = run.for_each(routine, [params], torch.stack([columns, bumps], 2), when)
        return dict(zip(places, found.unbind(1), strict=True))

    def _wide_entries(self, run: Runner, params: Tensor) -> dict[int, Tensor]:
        """A slope and a curvature with the same bump share their five prices."""
        columns, shares = self._method.columns, self._method.places_by_prices
        stencils = list(dict.fromkeys((columns[x], share) for x, share in shares.items()))
        if not stencils:
            return {}
        items = params.new_tensor(stencils).expand(len(params), -1, -1)
        params = settled(self._method.product, params)
        found = run.for_each("five_points", [params, run.call("value", params)], items)
        found = found.unflatten(2, (2, self._k))
        return {
            place: found[:, stencils.index((columns[place], share)), int(place >= self._count)]
            for place, share in shares.items()
        }

    def _wide_curvatures(self, run: Runner, params: Tensor) -> dict[int, Tensor]:
        shares = self._method.places_by_deltas
        if not shares:
            return {}
        params = settled(self._method.product, params)
        stencils = [(self._method.columns[place], share) for place, share in shares.items()]
        items = params.new_tensor(stencils).expand(len(params), -1, -1)
        found = run.for_each("five_deltas", [params, run.call("deltas", params)], items)
        return dict(zip(shares, found.unbind(1), strict=True))

    def mended(self, run: Runner, params: Tensor, table: Tensor, is_certain: Tensor) -> Tensor:
        """Does as `examined`, for a contract on a kink, under a root of zero, or with no noise."""
        places, columns = self._method.greek_places, self._method.columns
        learned = run.call("value", params)[:, :1]
        wide = run.call("wide_value", params)
        # Where float32 settles a tie otherwise, the slopes of `wide` are those of another price.
        is_same = (learned - wide).abs() <= _SAME_PRICE * wide.abs() + 1e-9
        entries = table[:, places]
        keys = params.new_tensor([(x, columns[x]) for x in places]).expand(len(params), -1, -1)
        steps = kinks.nudges(self._domain, params)[:, [columns[x] for x in places]]
        items = torch.cat([keys, steps[..., None], entries[..., None]], 2)
        typical = run.call("wide_value", self._domain.centre.to(params).expand_as(params))
        size = wide.abs() + torch.where(typical.isfinite(), typical.abs(), 0)
        shared = [params, wide, size, is_certain, is_same.double()]
        found = run.for_each("mended_entry", shared, items)
        table, exists = table.clone(), torch.ones_like(table)
        for i, place in enumerate(places):
            table[:, place], exists[:, place] = found[:, i].unbind(1)
        return torch.cat([table, exists], 1)

    def mended_entry(
        self,
        run: Runner,
        params: Tensor,
        value: Tensor,
        size: Tensor,
        is_certain: Tensor,
        is_same: Tensor,
        place: Tensor,
        column: Tensor,
        step: Tensor,
        entry: Tensor,
    ) -> Tensor:
        """Gives one entry, from what the tiniest bumps show, and whether it exists."""
        beside = [moved(params, column, reach * step) for reach in kinks.REACHES]
        changes = torch.stack([run.call("wide_value", x) - value for x in beside])
        on_ends = (in_column(x.double(), column) != 0 for x in self._domain.ends(params).flip(0))
        counts = torch.stack(
            [
                (run.call("validity", x) != 0) & ~is_end
                for x, is_end in zip(beside[2:], on_ends, strict=True)
            ]
        )
        width = in_column(params.new_tensor(self._domain.width).expand_as(params), column)
        sides = kinks.one_sided(changes, step, width, size, counts, is_certain != 0)

        region, is_slope = region_of(run, params), place == column
        is_on_kink = (region_of(run, beside[0]) != region) | (region_of(run, beside[1]) != region)
        is_known = sides.exists & (is_certain != 0) & (is_same != 0)
        is_moved = sides.exists & ~is_known & (is_on_kink | ~entry.isfinite())
        there = moved(params, column, torch.where(counts[0], step, -step))
        found = in_column(run.call("smooth", there, when=is_moved)[:, : self._places], place)

        is_hidden = is_slope & (sides.is_under_root | ~found.isfinite())
        bump = in_column(run.call("bump_sizes", there, when=is_moved & is_hidden), place)
        share = 1 if self._method.exactness == "none" else _ROOT_BUMP
        slope = run.call("narrow_slope", there, column, share * bump, when=is_moved & is_hidden)
        found = torch.where(is_hidden, slope[:, :1], found)

        known = torch.where(is_slope, sides.slope, sides.curvature)
        entry = torch.where(is_known, known, torch.where(is_moved, found, entry))
        return torch.cat([entry, sides.exists.double()], 1)
