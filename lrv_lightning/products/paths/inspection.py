"""A first look at a path problem over its box, which refuses mistakes and sizes its grid."""

from collections import defaultdict
from collections.abc import Callable

import torch
from torch import Tensor

from lrv_lightning.compiler.backends.dry_run import explained
from lrv_lightning.compiler.backends.torch.modes import with_computed_indices
from lrv_lightning.core.errors import LrvError
from lrv_lightning.domain import Domain, Parameters
from lrv_lightning.models import Model
from lrv_lightning.products.paths.grid import Grid
from lrv_lightning.products.paths.path import Path

_CONTRACTS, _AT_ONCE = 512, 128
_ROUNDING = 1e-6  # years


def surveyed(
    title: str,
    domain: Domain,
    model: Model,
    dates: Callable[[Parameters], Tensor],
    value: Callable[[Parameters, Path], object],
) -> Grid:
    """Returns the grid, with no steps yet. It is a function of the box alone, on any machine."""
    params = _spread_over(domain)
    times = times_of(domain, dates, params)
    _require_rising(title, domain, params, times)
    ends = times.relu()
    for row, reason in faults(domain, model, params[:_AT_ONCE], times[:_AT_ONCE]).items():
        raise LrvError(f"problem.domain holds {domain.describe(params[row])}, where {reason}.")
    longest = ends.diff(prepend=ends.new_zeros(len(ends), 1)).amax(0)
    extremes = _extremes_read(model, domain.view(params[-1].float()), ends[-1].float(), value)
    most_passed = int((times[:, :-1] <= 0).sum(1).max()) if (times < 0).any() else 0
    return Grid(tuple(longest.tolist()), float(ends.max()), extremes, most_passed)


def times_of(domain: Domain, dates: Callable[[Parameters], Tensor], params: Tensor) -> Tensor:
    """Returns the dates (batch, dates) of these contracts."""
    with explained():
        mapped = with_computed_indices(lambda x: dates(domain.view(x.clone())))
        return torch.vmap(mapped)(params.float()).double()


def faults(domain: Domain, model: Model, params: Tensor, times: Tensor) -> dict[int, str]:
    """Words the rows whose dates fall, or that the model cannot price up to their last date."""
    is_falling = (times.diff() < -_ROUNDING).any(1)
    found = dict.fromkeys(is_falling.nonzero()[:, 0].tolist(), "the dates must rise")
    for rows in torch.arange(len(params), device="cpu").split(_AT_ONCE):
        for reason, is_faulty in model.faults(
            domain.view(params[rows]), times[rows, -1].relu()
        ).items():
            found |= dict.fromkeys(rows[is_faulty].tolist(), reason)
    return found


def _spread_over(domain: Domain) -> Tensor:
    """Returns corners and then inner points, from a Kronecker sequence. The last is central."""
    low = torch.from_numpy(domain.low)
    high = torch.from_numpy(domain.high)
    primes = [n for n in range(2, 12 * len(low) + 4) if all(n % k for k in range(2, n))]
    shares = torch.outer(low.new_tensor(range(_CONTRACTS)), low.new_tensor(primes).sqrt()) % 1
    shares = shares[:, : len(low)]
    shares[: _CONTRACTS // 2] = shares[: _CONTRACTS // 2].round()
    shares[1], shares[-1] = 1, 0.5
    params = low + shares * (high - low)
    for i, kind in domain.discrete.items():
        params[:, i] = kind.at(shares[:, i], float(low[i]), float(high[i]))
    params = domain.made_possible(params)
    is_valid = domain.satisfies_eagerly(params).all(1)
    return params[is_valid] if is_valid.any() else params


def _require_rising(title: str, domain: Domain, params: Tensor, times: Tensor) -> None:
    """Two dates may meet on an edge of the box, but not all over it."""
    if times.ndim != 2 or not times.shape[1]:
        raise LrvError(
            f"{title}.dates returned shape {tuple(times.shape[1:])}: return a vector of years."
        )
    gaps = times.diff()
    is_wrong = (gaps < -_ROUNDING).any(1) | ~times.isfinite().all(1)
    is_wrong |= (gaps <= 0).all(0).any() & (times > 0).any(1)
    if is_wrong.any():
        row = int(is_wrong.nonzero()[-1])
        shown = ", ".join(f"{x:.4g}" for x in times[row, :24].tolist())
        raise LrvError(
            f"{title}.dates must rise, but are {shown} at {domain.describe(params[row])}: sort "
            "them with no repeat, or narrow problem.domain."
        )


def _extremes_read(
    model: Model, p: Parameters, times: Tensor, value: Callable[[Parameters, Path], object]
) -> tuple[str, ...]:
    """Runs the model's step and the payoff once, which also shows their mistakes."""
    extremes: dict[str, Tensor] = defaultdict(lambda: times.new_zeros(len(times), model.assets))
    with explained():
        state = model.start(p)
        moved = model.step(p, state.clone(), times[0], times[-1], times.new_zeros(model.factors))
        if state.ndim != 1 or moved.shape != state.shape:
            raise LrvError(
                f"the model {model.title} starts with a state of shape {tuple(state.shape)} and "
                f"steps to one of {tuple(moved.shape)}: return a vector from both, by torch.stack."
            )
        value(p, Path(model, p, times, state.repeat(len(times), 1), extremes))
    return tuple(side for side in ("low", "high") if side in extremes)
