"""A run's unseen contracts, and their true values."""

from dataclasses import dataclass

from torch import Tensor

from lrv_lightning.domain import Draws
from lrv_lightning.estimators import Estimator
from lrv_lightning.sampling import seeds
from lrv_lightning.truth.values import Truth, find_truth, has_formula, require_finite

_TEST_RATIO = 128  # a simulated reference has this many times the samples
_DEAR_TEST_POINTS, _DEAR_ROUGH_POINTS = 8192, 2048
HARD = "hard "  # the purpose of contracts that lie where the price is sharpest


@dataclass(frozen=True)
class Examiner:
    """Each `purpose` has contracts of its own, so that nothing is chosen on the test."""

    estimator: Estimator
    draws: Draws
    seed: int
    level: int | None  # of a simulated reference
    trains_on_formula: bool  # only then may the formula have a say in which points are kept

    def contracts(self, count: int, purpose: str, on_edges: bool = False) -> Tensor:
        generator = seeds.generator(self.seed, f"{purpose} contracts")
        hard = count if purpose.startswith(HARD) else 0
        return self.draws(count, generator, count if on_edges else 0, hard)

    def rough(self, count: int, ratio: int, purpose: str) -> Truth:
        """Returns a truth that is good enough to choose between sets of points."""
        params = self.contracts(count, purpose)
        formula = self.trains_on_formula
        truth = find_truth(
            self.estimator,
            params,
            formula,
            self.level,
            self._affordable(ratio, _DEAR_ROUGH_POINTS),
            self.seed,
            purpose,
            is_independent=False,
        )
        return self._finite(truth)

    def test(self, count: int, purpose: str = "", on_edges: bool = False) -> Truth:
        """Returns the truth for reported errors. On its edges a payoff may have no value."""
        estimator = self.estimator
        params = self.contracts(count, f"{purpose}test", on_edges)
        key = self.seed, f"{purpose}reference"
        ratio = self._affordable(_TEST_RATIO, _DEAR_TEST_POINTS)
        truth = find_truth(estimator, params, has_formula(estimator), self.level, ratio, *key)
        return truth if on_edges else self._finite(truth)

    def _affordable(self, ratio: int, points: int) -> int:
        """A truth of dear paths starts small, and is refined where that is needed."""
        is_dear = self.estimator.product.has_dear_paths
        return min(max(points // self.estimator.M, 2), ratio) if is_dear else ratio

    def _finite(self, truth: Truth) -> Truth:
        source = "the formula" if truth.kind == "exact" else "the payoff"
        require_finite(self.estimator.product, truth.params, truth.values, source)
        return truth
