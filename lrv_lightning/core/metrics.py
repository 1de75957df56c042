"""What a run measured: the content of `metrics.json`, which a pricer carries too."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

ROUGH = 0.25  # of a Greek's own size: an error above this is named wherever Greeks are given
_LARGE_GAP = 3  # times the L2 error


def figure(value: float) -> str:
    """Writes three digits, as 0.104 or 0.00092, and with a power of ten only far from 1."""
    if value and not 1e-4 <= abs(value) < 1e6:
        return f"{value:.2e}"
    return f"{value:,.0f}" if abs(value) >= 100 or not value else f"{value:#.3g}"


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Errors(Record):
    """The errors are the mean, root mean square and largest over the test parameters."""

    l1: float
    l2: float
    linf: float


class ReferenceQuality(Record):
    """The errors were measured against this reference."""

    kind: Literal["exact", "qmc", "mc"]
    error: float  # its own, as a root mean square
    description: str
    limits_errors: bool  # its error is over a quarter of the learned one
    scheme_bias: float | None = None  # of the proposal's time grid or level, before training
    grid_bias: float | None = None  # that the fine grid of the reference has left
    has_fine_grid: bool | None = None  # so the errors count the bias of the priced grid


class OrdinaryGreek(Record):
    """A Greek has this L2 error, and this root mean square, where most trades lie."""

    l2: float
    size: float
    interval: tuple[float, float]


class GreekReference(Record):
    """The Greeks were measured against this reference. The keys are their names."""

    description: str
    test_size: int
    sizes: dict[str, float]  # the root mean square of each Greek itself
    errors: dict[str, float]  # the reference's own, as a root mean square
    limited: list[str]  # those for which that is larger than the measured error
    intervals: dict[str, tuple[float, float]] = {}  # in which each L2 error lies


class Trial(Record):
    """A trial is one training of a search, with its error on the validation contracts."""

    proposal: str
    M: int
    steps: int
    is_full: bool  # else it is short, and only measures the rate
    cost: float  # of a price, in evaluations of the plain payoff
    l2: float
    upper: float  # what the L2 error of other contracts is unlikely to exceed
    seconds: float


class Search(Record):
    """A search for a tolerance made these trials. `shortfall` says why it failed, if it did."""

    tolerance: float
    trials: list[Trial]
    shortfall: str | None  # why the tolerance was not met


class Certainty(Record):
    """The L2 error is known this surely, since a few of the test contracts can dominate it."""

    effective_contracts: float  # so many equal errors would make it as sure
    low: float  # the ends of an interval of 95%
    high: float


class ExerciseGap(Record):
    """The gap bounds what the exercise rule loses against the best, on unseen contracts."""

    mean: float
    max: float  # over the contracts; it holds the noise of one contract's bound
    noise: float  # one standard error of the mean
    contracts: int
    paths: int  # outer ones, for each contract


class Metrics(Record):
    """The metrics are all that a run measured, as `metrics.json` has it."""

    errors: Errors
    certainty: Certainty | None = None
    exercise_gap: ExerciseGap | None = None  # it adds to the errors, which are under the rule
    ordinary_greeks: dict[str, OrdinaryGreek] | None = None
    edge_exercise_gap: ExerciseGap | None = None  # at faces and corners of the box
    eve_exercise_gap: ExerciseGap | None = None  # an hour to ten days before a date
    edge_errors: Errors | None = None  # at faces and corners of the box
    hard_errors: Errors | None = None  # where the price is sharpest, as near a note's levels
    ordinary_errors: Errors | None = None  # where most trades lie, on calm and realistic markets
    schedule: str | None = None  # the terms of a note, in words
    errors_by_value: dict[str, dict[str, Errors]] | None = None  # of each choice and count
    greek_errors: dict[str, Errors] | None = None
    greek_reference: GreekReference | None = None
    greek_bumps: dict[str, float] | None = None  # the wide ones, as shares of a contract's scale
    proposal_trials: list[Trial] | None = None  # by which `auto` chose
    kept_sobol: bool | None = None  # since the trained clouds were worse than as many Sobol points
    kept_start: bool | None = None  # since training made the points worse
    search: Search | None = None
    initial_errors: Errors
    baselines: dict[str, Errors]
    reference: ReferenceQuality
    train_seconds: float
    backend: str
    problem: str
    proposal: str
    M: int
    meaning_of_m: str
    evaluations: int
    test_size: int
    start_design: str
    sobol_design: str
    settings: dict[str, Any]
    command: str
    versions: dict[str, str]

    @property
    def rough_greeks(self) -> dict[str, float]:
        """A rough Greek has an L2 error above a quarter of its own size, by this ratio."""
        sizes = self.greek_reference.sizes if self.greek_reference else {}
        ratios = {
            name: x.l2 / sizes[name] for name, x in (self.greek_errors or {}).items() if sizes[name]
        }
        return {name: ratio for name, ratio in ratios.items() if ratio > ROUGH}

    @property
    def has_large_gap(self) -> bool:
        gap = self.exercise_gap
        return gap is not None and gap.mean > max(_LARGE_GAP * self.errors.l2, 2 * gap.noise)

    @property
    def gap_notes(self) -> list[str]:
        """The notes word the exercise gap, and warn of a large one."""
        if not (gap := self.exercise_gap):
            return []
        notes = [
            f"Exercise gap: mean {figure(gap.mean)} (noise {figure(gap.noise)}), max "
            f"{figure(gap.max)} over {gap.contracts} contracts. The rule loses at most that, on "
            "top of the errors."
        ]
        places = {
            "The gap on the edges": self.edge_exercise_gap,
            "The gap on the eve of a date": self.eve_exercise_gap,
        }
        notes += [
            f"{name}: mean {figure(x.mean)}, max {figure(x.max)}."
            for name, x in places.items()
            if x
        ]
        if self.has_large_gap:
            notes.append(
                "The exercise gap is well above the error of the points: add to `state` whatever "
                "else the choice depends on, or raise rule_steps."
            )
        return notes

    @property
    def roughness(self) -> str:
        """This line names the rough Greeks, or is empty."""
        limited = self.greek_reference.limited if self.greek_reference else []
        named = []
        for name, ratio in self.rough_greeks.items():
            doubt = ", by a reference that is rougher still" if name in limited else ""
            named.append(f"{name} ({ratio:.0%}{doubt})")
        if not named:
            return ""
        return f"Rough Greeks, whose error is over a quarter of their size: {', '.join(named)}."
