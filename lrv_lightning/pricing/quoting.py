"""A price or a reason for every contract: on the learned points in the box, and without outside."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.core.metrics import figure
from lrv_lightning.markets.trades import Trades
from lrv_lightning.pricing.engine import Engine
from lrv_lightning.products.verdicts import Verdict


class Outcome(IntEnum):
    """An outcome is what became of a contract. Its `words` count it in a book's summary."""

    OK = 0
    OUTSIDE = 1
    UNRESOLVED = 2
    WITHHELD = 3
    INVALID = 4

    @property
    def words(self) -> str:
        return _WORDS[self]


_WORDS = ("ok", "outside", "outside and not priced", "far outside and not priced", "invalid")
_OVERFLOW = "invalid: the payoff overflows with these numbers, so check their units"
_EXTRAPOLATED = "extrapolated on the learned points, with no measured error"


@dataclass(frozen=True)
class Request:
    """A user may ask for these beyond the prices in and near the box."""

    greeks: bool = False
    extrapolate: bool = False
    check: bool = False
    events: bool = False


@dataclass(frozen=True)
class Quotes:
    """Each contract has a status, and a number in each column unless that is withheld."""

    columns: dict[str, np.ndarray]  # (batch, k) each, with NaN for what is withheld
    statuses: list[str]
    counts: Counter[Outcome]
    is_learned: np.ndarray  # which prices come from the learned points

    @classmethod
    def merged(cls, parts: Sequence[tuple[np.ndarray, "Quotes"]]) -> "Quotes":
        """Returns the quotes of all rows, from parts that each come with the rows they are for."""
        order, quotes = np.concatenate([rows for rows, _ in parts]).argsort(), [x for _, x in parts]
        statuses = [status for x in quotes for status in x.statuses]
        return cls(
            {
                name: np.concatenate([x.columns[name] for x in quotes])[order]
                for name in quotes[0].columns
            },
            [statuses[i] for i in order],
            sum((x.counts for x in quotes), Counter[Outcome]()),
            np.concatenate([x.is_learned for x in quotes])[order],
        )


def quote(
    engine: Engine,
    params: np.ndarray,
    faults: Mapping[int, str],
    request: Request,
    trades: Trades | None = None,
) -> Quotes:
    """Prices contracts (batch, parameters). `faults` word the rows that are known to be invalid."""
    screening = engine.screen(params, faults, trades)
    contracts = torch.from_numpy(params)
    verdicts = screening.verdicts
    scales = torch.from_numpy(screening.scales)

    # A contract outside the box is valued without the learned points, as is any under a check.
    asked = verdicts != Verdict.INVALID if request.check else verdicts == Verdict.OUTSIDE
    is_outside = torch.from_numpy(verdicts[asked] != Verdict.OK)
    opinion = engine.second_opinion(contracts[asked], scales[asked], is_outside, request.check)
    reference, error = _in_rows(asked, opinion.values), _in_rows(asked, opinion.errors)
    by_formula, losses = _in_rows(asked, opinion.by_formula), _in_rows(asked, opinion.losses)
    has_greeks = np.isfinite(reference).all(1) & (_in_rows(asked, opinion.has_greeks) == 1)
    is_valued = (verdicts == Verdict.OUTSIDE) & np.isfinite(reference).all(1)
    is_extrapolated = screening.admitted(True) & request.extrapolate & ~is_valued
    is_learned = (verdicts == Verdict.OK) | is_extrapolated

    results = {"price": engine.values(contracts[is_learned])}
    if request.greeks:
        results |= engine.learned_greeks(contracts[is_learned], trades and trades[is_learned])
    columns = {name: _in_rows(is_learned, values) for name, values in results.items()}
    columns["price"][is_valued] = reference[is_valued]
    if request.greeks and (rows := is_valued & has_greeks).any():
        found = engine.resolved_greeks(contracts[rows], trades and trades[rows], scales[rows])
        for name, values in found.items():
            columns[name][rows] = values.numpy()
    overflows = is_learned & ~np.isfinite(columns["price"]).all(1)
    for column in columns.values():
        column[overflows] = np.nan

    outcomes = np.full(len(params), Outcome.INVALID)
    outcomes[verdicts == Verdict.FAR_OUTSIDE] = Outcome.WITHHELD
    outcomes[verdicts == Verdict.OUTSIDE] = Outcome.UNRESOLVED
    outcomes[is_valued | is_learned] = Outcome.OUTSIDE
    outcomes[verdicts == Verdict.OK] = Outcome.OK
    outcomes[overflows] = Outcome.INVALID

    def status(row: int) -> str:
        if overflows[row]:
            return _OVERFLOW
        place = screening.status(row, None if request.extrapolate else "--extrapolate")
        if outcomes[row] == Outcome.UNRESOLVED:
            cause = "a simulation cannot resolve it"
            if not np.isnan(losses[row]):
                cause = f"the exercise rule may lose {losses[row]:.2g} there"
            return f"{place}; {cause}, so train on a box that holds it"
        if outcomes[row] != Outcome.OUTSIDE:
            return place
        source = _EXTRAPOLATED if is_learned[row] else _source(bool(by_formula[row]), error[row])
        if is_valued[row] and losses[row] > 0:
            source += f"; the exercise rule loses at most {figure(losses[row])} there"
        return f"{place}; {source}"

    statuses = [Outcome.OK.words] * len(params)
    for row in np.flatnonzero(outcomes != Outcome.OK).tolist():
        statuses[row] = status(row)
    counts = Counter({x: int(np.count_nonzero(outcomes == x)) for x in Outcome})

    if request.check:
        price = {"price": columns.pop("price")}
        columns = price | {"reference": reference, "reference_error": error} | columns
    if request.check and request.greeks:
        true, errors = engine.true_greeks(contracts[has_greeks], trades and trades[has_greeks])
        for name in true:
            columns[f"reference_{name}"] = _in_rows(has_greeks, true[name])
            columns[f"reference_error_{name}"] = _in_rows(has_greeks, errors[name])
    if request.events:
        rows = np.isfinite(columns["price"]).all(1)
        columns |= {name: _in_rows(rows, x) for name, x in engine.chances(contracts[rows]).items()}
    return Quotes(columns, statuses, counts, is_learned & ~overflows)


def _in_rows(is_filled: np.ndarray, values: Tensor) -> np.ndarray:
    """Returns a column that has `values` in the rows that `is_filled` marks, and NaN elsewhere."""
    column = np.full((len(is_filled), *values.shape[1:]), np.nan)
    column[is_filled] = values.numpy()
    return column


def _source(by_formula: bool, error: np.ndarray) -> str:
    if by_formula:
        return "priced by the formula, with no sampling error"
    return f"priced by simulation, with standard error {figure(float(np.linalg.norm(error)))}"
