"""A price or a reason for every contract: on the learned points in the box, and without outside."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.greeks.method import greek_names
from lrv_lightning.pricing.engine import Engine
from lrv_lightning.screening.verdicts import Verdict

OK, OUTSIDE, INVALID = "ok", "outside", "invalid"
UNRESOLVED, WITHHELD = "outside and not priced", "far outside and not priced"
LABELS = (OK, OUTSIDE, UNRESOLVED, WITHHELD, INVALID)
_OVERFLOW = "invalid: the payoff overflows with these numbers, so check their units"


@dataclass(frozen=True)
class Request:
    greeks: bool = False
    extrapolate: bool = False
    check: bool = False


@dataclass(frozen=True)
class Quotes:
    columns: dict[str, np.ndarray]  # (batch, k) each, with NaN for what is withheld
    statuses: list[str]
    counts: Counter[str]
    is_learned: np.ndarray  # which prices come from the learned points


def quote(
    engine: Engine, params: np.ndarray, faults: Mapping[int, str], request: Request
) -> Quotes:
    screening = engine.screen(params, faults)
    contracts = torch.from_numpy(params)
    verdicts = screening.verdicts
    scales = torch.from_numpy(screening.scales)
    statuses = [OK] * len(params)
    labels = np.full(len(params), OK, object)
    for row in np.flatnonzero(verdicts).tolist():
        statuses[row] = screening.status(row, None if request.extrapolate else "--extrapolate")
    labels[verdicts == Verdict.OUTSIDE] = UNRESOLVED
    labels[verdicts == Verdict.FAR_OUTSIDE] = WITHHELD
    labels[verdicts == Verdict.INVALID] = INVALID

    def spread(rows: np.ndarray, values: Tensor) -> np.ndarray:
        column = np.full((len(params), *values.shape[1:]), np.nan)
        column[rows] = values.numpy()
        return column

    asked = verdicts != Verdict.INVALID if request.check else verdicts == Verdict.OUTSIDE
    opinion = engine.opinion(contracts[asked], scales[asked])
    reference, error = spread(asked, opinion.values), spread(asked, opinion.errors)
    by_formula = spread(asked, opinion.by_formula)
    is_valued = (verdicts == Verdict.OUTSIDE) & np.isfinite(reference).all(1)
    is_learned = (verdicts == Verdict.OK) | (
        screening.admitted(True) & request.extrapolate & ~is_valued
    )

    results = {"price": engine.values(contracts[is_learned])}
    if request.greeks:
        results |= engine.greeks.by_name(contracts[is_learned])
    columns = {name: spread(is_learned, values) for name, values in results.items()}
    columns["price"][is_valued] = reference[is_valued]
    if request.greeks and is_valued.any():
        for name, values in engine.opinion.resolved_greeks(
            contracts[is_valued], scales[is_valued]
        ).items():
            columns[name][is_valued] = values.numpy()

    labels[is_valued | (is_learned & (verdicts > Verdict.OK))] = OUTSIDE
    for row in np.flatnonzero(labels == OUTSIDE).tolist():
        statuses[row] += "; " + (
            "extrapolated on the learned points, with no measured error"
            if is_learned[row]
            else _source(bool(by_formula[row]), error[row])
        )
        if engine.product.exercise_rule:
            statuses[row] += ", under an exercise rule whose loss there is not known"
    for row in np.flatnonzero(labels == UNRESOLVED).tolist():
        statuses[row] += "; a simulation cannot resolve it, so train on a box that holds it"
    overflows = is_learned & ~np.isfinite(columns["price"]).all(1)
    for row in np.flatnonzero(overflows).tolist():
        statuses[row], labels[row], is_learned[row] = _OVERFLOW, INVALID, False
    for column in columns.values():
        column[overflows] = np.nan
    if request.check:
        price = {"price": columns.pop("price")}
        columns = price | {"reference": reference, "reference_error": error} | columns
    if request.check and request.greeks:
        has_reference = np.isfinite(reference).all(1)
        true = engine.opinion.greeks(contracts[has_reference])
        for i, name in enumerate(greek_names(engine.product)):
            columns[f"reference_{name}"] = spread(has_reference, true.values[..., i])
            columns[f"reference_error_{name}"] = spread(has_reference, true.errors[..., i])
    return Quotes(columns, statuses, Counter(labels.tolist()), is_learned)


def _source(by_formula: bool, error: np.ndarray) -> str:
    if by_formula:
        return "priced by the formula, with no sampling error"
    return f"priced by simulation, with standard error {np.linalg.norm(error):.1e}"
