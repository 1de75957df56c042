"""The multilevel Picard estimator (section `sect:MLP` of the paper)."""

from dataclasses import replace
from functools import cache, partial

from torch import Tensor

from lrv_lightning.compiler.backends import Backend
from lrv_lightning.core.errors import whole_number
from lrv_lightning.domain import Parameters
from lrv_lightning.domain.functions import normal_cdf
from lrv_lightning.estimators.base import Estimator
from lrv_lightning.estimators.terms import Term
from lrv_lightning.products.base import Product
from lrv_lightning.products.semilinear import Semilinear

_HIGHEST_LEVEL = 10


@cache
def draws(level: int, base: int) -> int:
    """Returns `C_n = sum over k < n of base^(n - k) (1 + C_k + C_(k-1))`."""
    return sum(base ** (level - k) * _draws_per_sample(k, base) for k in range(level))


def _draws_per_sample(k: int, base: int) -> int:
    return 1 + draws(k, base) + draws(k - 1, base)


class Picard(Estimator):
    """The estimator's value `U_n` is a sum of corrections, as in the paper's `MLP:eq2`.

    For each `k < n`, it takes the mean of `M^(n - k)` corrections from `U_(k-1)` to `U_k`.

    A sample of term k is (draws, dimension + 1): its own draw, those of `U_k`, those of `U_(k-1)`.
    The last coordinate of a draw is the normal quantile of its uniform time.
    """

    option = "mlp"
    meaning_of_m = "as the base of the Picard levels"
    estimates_price = True
    product: Semilinear

    def __init__(self, product: Product, M: int, backend: Backend, level: int = 3) -> None:
        super().__init__(product, M, backend)
        self.level = whole_number("proposal.level", level, 1, _HIGHEST_LEVEL)
        self.discretisation = f"Picard level {self.level}, base {M}"

    @classmethod
    def suits(cls, product: Product) -> bool:
        return isinstance(product, Semilinear)

    def terms(self) -> list[Term]:
        width, terms = self.product.noise_shape[0] + 1, []
        for k in range(self.level):
            size = _draws_per_sample(k, self.M)
            count = self.M ** (self.level - k)
            terms.append(Term(partial(self._from_start, k), (size, width), count, size))
        return terms

    def target(self, M: int, level: int | None) -> Estimator:
        """Returns the same scheme two levels higher."""
        level = self.level + 2 if level is None else level
        level = whole_number("reference.level", level, 1, _HIGHEST_LEVEL)
        return _EvenPicard(self.product, M, self.backend, level)

    def _from_start(self, k: int, p: Parameters, w: Tensor) -> Tensor:
        return self._correction(k, p, p.time[None], self.product.start(p), w)

    def _correction(self, k: int, p: Parameters, time: Tensor, x: Tensor, w: Tensor) -> Tensor:
        """Returns one correction.

        `time` is (..., 1), `x` is (..., dimension), and `w` is (..., draws, dimension + 1).
        """
        product, noise = self.product, w[..., 0, :-1]
        if k == 0:
            at_end = product.terminal(p, product.move(p, x, time, noise))
            return at_end + time[..., 0] * product.source(time.new_zeros(()))
        elapsed = time * normal_cdf(w[..., 0, -1:])
        there = p, time - elapsed, product.move(p, x, elapsed, noise)
        _, fine, coarse = w.split([1, draws(k, self.M), draws(k - 1, self.M)], -2)
        better = self._solve(k, *there, fine)
        worse = self._solve(k - 1, *there, coarse)
        return time[..., 0] * (product.source(better) - product.source(worse))

    def _solve(self, level: int, p: Parameters, time: Tensor, x: Tensor, w: Tensor) -> Tensor:
        """Returns `U_level(time, x)`."""
        value, first = time.new_zeros(()), 0
        for k in range(level):
            shape = (self.M ** (level - k), _draws_per_sample(k, self.M))
            samples = w[..., first : first + shape[0] * shape[1], :].unflatten(-2, shape)
            corrections = self._correction(k, p, time[..., None, :], x[..., None, :], samples)
            value = value + corrections.mean(-1)
            first = first + shape[0] * shape[1]
        return value


class _EvenPicard(Picard):
    """This variant gives cheap terms as many draws as the dearest, which cuts the noise alone."""

    def terms(self) -> list[Term]:
        terms = super().terms()
        most = max(term.count * term.evaluations for term in terms)
        return [replace(term, count=most // term.evaluations) for term in terms]
