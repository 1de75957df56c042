"""From a payoff to the kernels of its clouds, which serve any number of them."""

import math
from collections.abc import Sequence

from lrv_lightning.compiler.backends import Kernel
from lrv_lightning.compiler.backends.dry_run import place
from lrv_lightning.compiler.backends.torch.interpreter import Evaluator
from lrv_lightning.compiler.graph import Node, Trace, Untraceable, rewritten, topological_order
from lrv_lightning.compiler.passes.derivatives import differentiated, slopes_in
from lrv_lightning.compiler.pieces.integrals import Integrated, integrated, prepared_for_pieces
from lrv_lightning.compiler.recursion import TooDeep
from lrv_lightning.compiler.smoothing.clouds import clouded, is_unsmoothable, prepared
from lrv_lightning.core.caching import cached_property
from lrv_lightning.core.errors import LrvError
from lrv_lightning.domain import Draws, seeds
from lrv_lightning.estimators.directions import Basis, checked_basis, find_basis
from lrv_lightning.estimators.means import Mean
from lrv_lightning.products.base import Product

MOMENTS, PIECES = RULES = ("moments", "pieces")
_FIRST_WIDTHS = {MOMENTS: 0.35, PIECES: 0.6}  # for up to 256 clouds, unless the pieces are exact
LEAST_WIDTH = 0.02
_FEW_STEPS = 20  # along more, the tangents of a model spread so far that clouds must be narrower
_TRIAL_CONTRACTS = 1024  # that show which slopes keep one sign
_MOST_OPERATIONS = 240_000  # of a sample before the pass, times the directions
_FUNCTION_COST = 10  # in additions
_LONG_WORK = 30_000  # in additions: at twice this, all slopes take minutes and 5 GB to compile


class NoClouds(LrvError):
    """Clouds cannot average this payoff rightly."""

    reason: str

    @classmethod
    def because(cls, product: Product, reason: str) -> "NoClouds":
        error = cls(f"proposal=cloud does not suit {product.title}: {reason}. Use proposal=mc.")
        error.reason = reason
        return error


class CloudKernels:
    """The kernels average the payoff by a `rule`, in `count` directions or those of `basis`."""

    def __init__(self, points: Mean, rule: str, count: int | None, basis: Basis | None) -> None:
        self._points, self._product, self._rule = points, points.product, rule
        if rule == PIECES and (count or len(basis or ()) or 1) > 1:
            raise LrvError(
                "proposal.rule=pieces integrates along one direction: leave out "
                "proposal.directions and proposal.basis, or use proposal.rule=moments."
            )
        count = 1 if rule == PIECES else count
        if basis is None:
            self._check_size(count or 1)
            basis = find_basis(self._plain, self._product, count)
        self.basis = checked_basis(basis, count, math.prod(self._product.noise_shape))
        self._derivatives: dict[tuple[int, ...], Kernel] = {}

    @cached_property
    def values(self) -> Kernel:
        return self._points.backend.run(self.graph())

    def derivatives(self, twice: Sequence[int]) -> Kernel:
        """Returns the kernel of `derivative_graph`."""
        if (key := tuple(twice)) not in self._derivatives:
            self._derivatives[key] = self._points.backend.run(self.derivative_graph(twice))
        return self._derivatives[key]

    def derivative_graph(self, twice: Sequence[int]) -> Trace:
        """Returns the slope in each parameter, the curvature in `twice`, and any weight."""
        domain = self._product.domain
        never = set(range(len(domain.names))) - set(domain.continuous)
        return differentiated(self.graph(), twice, never=never)

    @cached_property
    def deltas(self) -> Kernel:
        return self._points.backend.run(self.delta_graph())

    def delta_graph(self) -> Trace:
        """Returns the slope in each parameter that gets a gamma, and any weight."""
        return slopes_in(self.graph(), self._product.gamma_columns)

    @cached_property
    def cost(self) -> float:
        """The cost is the arithmetic of a cloud over that of a point."""
        return _work(self.graph()) / _work(self._plain)

    @cached_property
    def is_long(self) -> bool:
        """Bumps then give all Greeks as quickly as `derivatives`, which is dear to compile."""
        return _work(self.graph()) > _LONG_WORK

    @property
    def is_exact(self) -> bool:
        """Clouds of width 1 leave no bias at all."""
        return self._rule == PIECES and self._integrated.is_exact

    def first_width(self, M: int) -> float:
        """The first width is narrower where points lie closer, and 1 where that is exact."""
        if self.is_exact:
            return 1.0
        is_one_dimensional = math.prod(self._product.noise_shape) == 1
        closeness = min(256 / M, 1) ** 0.2 / (2 if is_one_dimensional else 1)
        shortness = math.sqrt(_FEW_STEPS / max(self._product.inexact_steps, _FEW_STEPS))
        return max(_FIRST_WIDTHS[self._rule] * closeness * shortness, LEAST_WIDTH)

    def graph(self) -> Trace:
        """Returns a fresh graph of one cloud's work."""
        self._check_size(len(self.basis))
        if self._rule == PIECES:
            return rewritten(self._integrated.trace, Node.on)
        return clouded(self._plain, self.basis)

    @cached_property
    def _plain(self) -> Trace:
        prepare = prepared_for_pieces if self._rule == PIECES else prepared
        try:
            graph = prepare(self._points.graph())
        except Untraceable as reason:
            raise NoClouds.because(self._product, f"{reason}{place(reason)}") from None
        except TooDeep:
            raise NoClouds.because(self._product, "its caps are nested too deeply") from None
        if any(map(is_unsmoothable, topological_order(graph.outputs))):
            raise NoClouds.because(self._product, "it tests two simulated values with ==")
        return graph

    @cached_property
    def _integrated(self) -> Integrated:
        generator = seeds.generator("signs")
        params = Draws(self._product.domain)(_TRIAL_CONTRACTS, generator, _TRIAL_CONTRACTS // 2)
        shape = _TRIAL_CONTRACTS, len(self._plain.sample) + 1
        samples = params.new_empty(shape).normal_(generator=generator)
        samples[:, -1] = _FIRST_WIDTHS[PIECES]
        length = math.hypot(*self.basis[0])  # a stored basis is rounded
        return integrated(
            self._plain, [x / length for x in self.basis[0]], Evaluator(params, samples)
        )

    def _check_size(self, directions: int) -> None:
        operations = sum(x.varies for x in topological_order(self._plain.outputs))
        if (most := _MOST_OPERATIONS // max(operations, 1)) < directions:
            raise NoClouds.because(self._product, f"it is too long for over {most} directions")


def _work(trace: Trace) -> int:
    nodes = [x for x in topological_order(trace.outputs) if x.varies and x.op != "cast"]
    return 1 + sum(_FUNCTION_COST if x.op in ("exp", "log", "erf", "erfc") else 1 for x in nodes)
