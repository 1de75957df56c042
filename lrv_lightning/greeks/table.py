"""The routines that fill a contract's table of derivatives. What does not exist is marked."""

import torch
from torch import Tensor

from lrv_lightning.domain.parameters import CORRELATION
from lrv_lightning.greeks import kinks, scales
from lrv_lightning.greeks.method import Method
from lrv_lightning.greeks.routines import Routine, Runner
from lrv_lightning.greeks.stencils import Differences, axis, in_column, moved, region_of

_EDGE = 1e-3  # a correlation this near to invalid is bumped
_ROOT_BUMP = 0.1  # of the usual one, which is sized for a payoff that jumps
_SAME_PRICE = 1e-4


def routines_of(method: Method) -> dict[str, Routine]:
    """Returns them all. Callers start at `greeks`, or at `examined` for the slopes of one side."""
    return {**Differences(method).routines(), **_Table(method).routines()}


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
            "scale": Routine(self.scale, [count, 1], 1),
            "narrow_steps": Routine(self.narrow_steps, [count], self._places),
            "smooth": Routine(self.smooth, [count], size),
            "one_sided_entry": Routine(self.one_sided_entry, [count, *[1] * 8], 2),
            "one_sided": Routine(self.one_sided, [count, size, 1], 2 * size),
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
        one_sided = run.call("one_sided", params, table, is_certain.double(), when=is_suspect)
        return torch.where(is_suspect, one_sided, usual)

    def smooth(self, run: Runner, params: Tensor) -> Tensor:
        """Gives a table that is right wherever the price is smooth."""
        method, product = self._method, self._method.product
        entries = dict.fromkeys(range(self._places), params.new_zeros(len(params), self._k))
        entries |= self._exact(run, params)
        is_exact = method.exactness != "none"
        slopes = [x for x in method.narrow_places if x < self._count and not is_exact]
        curvatures = [x for x in method.narrow_places if x >= self._count]
        curvatures = [x for x in curvatures if x not in method.exact_curvatures]

        # A bump of a spot must not undo a past event.
        params = product.domain.changed(
            params, product.settled(product.domain.view(params.clone()))
        )
        steps = run.call("narrow_steps", params) if slopes or curvatures else params
        entries |= self._by_two_prices(run, params, slopes, steps)
        entries |= self._by_five_nodes(run, params, curvatures, steps)
        return torch.stack(list(entries.values()), 2).flatten(1)

    def scale(self, run: Runner, params: Tensor, column: Tensor) -> Tensor:
        """Gives the move of one parameter that changes the price's curvature."""
        return scales.scale_along(self._method, run, params, axis(params, column))

    def narrow_steps(self, run: Runner, params: Tensor) -> Tensor:
        """Gives the step of a narrow stencil for each place."""
        return scales.narrow_steps(self._method, run, params)

    def has_room(self, run: Runner, params: Tensor, column: Tensor) -> Tensor:
        up, down = (
            run.call("validity", params + x * axis(params, column)) for x in (_EDGE, -_EDGE)
        )
        return (up != 0) & (down != 0)

    def _exact(self, run: Runner, params: Tensor) -> dict[int, Tensor]:
        """Returns, by place, what the kernel gives."""
        method = self._method
        places = [*range(self._count), *method.exact_curvatures]
        wanted = [x for x in places if x in method.narrow_places]
        if method.exactness == "none" or not wanted:
            return {}
        exact = run.call("exact", params).unflatten(1, (self._k, -1)).unbind(2)
        entries = {x: y for x, y in zip(places, exact, strict=True) if x in wanted}

        # At a singular matrix, part of the slope in a correlation hides in the root of zero.
        rhos = [x for x in wanted if x < self._count and self._domain.meanings[x] == CORRELATION]
        if rhos:
            items = params.new_tensor(rhos).expand(len(params), -1)[..., None]
            is_on_edge = run.for_each("has_room", [params], items)[..., 0] == 0
            steps = run.call("narrow_steps", params, when=is_on_edge.any(1, keepdim=True))
            bumped = self._by_two_prices(run, params, rhos, _ROOT_BUMP * steps, is_on_edge)
            for i, column in enumerate(rhos):
                entries[column] = bumped[column].where(is_on_edge[:, i, None], entries[column])
        return entries

    def _by_two_prices(
        self,
        run: Runner,
        params: Tensor,
        columns: list[int],
        steps: Tensor,
        when: Tensor | None = None,
    ) -> dict[int, Tensor]:
        if not columns:
            return {}
        steps = steps[:, columns]
        items = torch.stack([params.new_tensor(columns).expand_as(steps), steps], 2)
        found = run.for_each("two_prices", [params], items, when)
        return dict(zip(columns, found.unbind(1), strict=True))

    def _by_five_nodes(
        self, run: Runner, params: Tensor, narrow: list[int], narrow_steps: Tensor
    ) -> dict[int, Tensor]:
        """Returns the wide places and these `narrow` ones. Places with one step share nodes."""
        method, ones = self._method, torch.ones_like(params[:, :1])
        shares = {**dict.fromkeys(narrow, 0.0), **method.wide_places}
        wide = list(dict.fromkeys(method.columns[x] for x in method.wide_places))
        if wide:
            columns = params.new_tensor(wide).expand(len(params), -1)[..., None]
            scale = dict(zip(wide, run.for_each("scale", [params], columns).unbind(1), strict=True))

        entries = {}
        for takes_deltas in (False, True):
            places = [x for x in shares if method.takes_deltas(x) == takes_deltas]
            items = {}
            for place in places:
                column, share = method.columns[place], shares[place]
                step = share * scale[column] if share else narrow_steps[:, place, None]
                items[column, share] = torch.cat([column * ones, step, (share > 0) * ones], 1)
            if not items:
                continue
            name = "five_deltas" if takes_deltas else "five_prices"
            shared = [params] if takes_deltas else [params, run.call("value", params)]
            found = run.for_each(name, shared, torch.stack(list(items.values()), 1))
            for place in places:
                both = found[:, list(items).index((method.columns[place], shares[place]))]
                entries[place] = both[:, : self._k] if place < self._count else both[:, -self._k :]
        return entries

    def one_sided(self, run: Runner, params: Tensor, table: Tensor, is_certain: Tensor) -> Tensor:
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
        found = run.for_each("one_sided_entry", shared, items)
        table, exists = table.clone(), torch.ones_like(table)
        for i, place in enumerate(places):
            table[:, place], exists[:, place] = found[:, i].unbind(1)
        return torch.cat([table, exists], 1)

    def one_sided_entry(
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
        direction, is_slope = axis(params, column), place == column
        beside = [moved(params, direction, reach * step) for reach in kinks.REACHES]
        changes = torch.stack([run.call("wide_value", x) - value for x in beside])
        on_ends = (in_column(x.double(), column) != 0 for x in self._domain.ends(params).flip(0))
        pairs = zip(beside[2:], on_ends, strict=True)
        is_open = torch.stack([(run.call("validity", x) != 0) & ~is_end for x, is_end in pairs])
        width = in_column(params.new_tensor(self._domain.width).expand_as(params), column)
        sides = kinks.one_sided(changes, step, width, size, is_open, is_certain != 0)

        # With no noise left in the contract, the tiniest bumps give the derivative itself.
        is_noiseless = sides.exists & (is_certain != 0) & (is_same != 0)
        noiseless = torch.where(is_slope, sides.slope, sides.curvature)

        # On a kink, or where the entry is no number, that of a contract just beside it serves.
        region = region_of(run, params)
        is_on_kink = (region_of(run, beside[0]) != region) | (region_of(run, beside[1]) != region)
        takes_neighbour = sides.exists & ~is_noiseless & (is_on_kink | ~entry.isfinite())
        neighbour = moved(params, direction, torch.where(is_open[0], step, -step))
        table = run.call("smooth", neighbour, when=takes_neighbour)
        found = in_column(table[:, : self._places], place)

        # Under a root of zero, the slopes of single samples miss a part that prices show.
        takes_prices = takes_neighbour & is_slope & (sides.is_under_root | ~found.isfinite())
        bump = in_column(run.call("narrow_steps", neighbour, when=takes_prices), place)
        share = 1 if self._method.exactness == "none" else _ROOT_BUMP
        slope = run.call("two_prices", neighbour, column, share * bump, when=takes_prices)
        found = torch.where(takes_prices, slope[:, :1], found)

        entry = torch.where(is_noiseless, noiseless, torch.where(takes_neighbour, found, entry))
        return torch.cat([entry, sides.exists.double()], 1)
