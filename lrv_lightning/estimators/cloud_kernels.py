"""From a payoff to the kernels of its clouds, which serve any number of them."""

import math

from lrv_lightning.caching import cached_property
from lrv_lightning.errors import LrvError
from lrv_lightning.estimators.directions import Basis, checked_basis, find_basis
from lrv_lightning.estimators.mean import Mean
from lrv_lightning.graph.nodes import ON_SAMPLE, Trace, Untraceable, needed
from lrv_lightning.graph.passes.derivatives import differentiated
from lrv_lightning.graph.smoothing.clouds import clouded, is_unsmoothable, prepared
from lrv_lightning.kernels import Kernel
from lrv_lightning.kernels.rehearsal import place
from lrv_lightning.products.base import Product

_MOST_OPERATIONS = 60_000  # before the pass, times the directions
_FUNCTION_COST = 10  # in additions


class NoClouds(LrvError):
    """Clouds cannot average this payoff rightly."""

    reason: str

    @classmethod
    def because(cls, product: Product, reason: str) -> "NoClouds":
        error = cls(f"proposal=cloud does not suit {product.title}: {reason}. Use proposal=mc.")
        error.reason = reason
        return error


class CloudKernels:
    """Around the samples of `points`, in `count` directions. They are found, if not in `basis`."""

    def __init__(self, points: Mean, count: int | None, basis: Basis | None) -> None:
        self._points, self._product = points, points.product
        if basis is None:
            self._check_size(count or 1)
            basis = find_basis(self._plain, self._product, count)
        self.basis = checked_basis(basis, count, math.prod(self._product.noise_shape))

    @cached_property
    def values(self) -> Kernel:
        return self._points.backend.run(self.graph())

    @cached_property
    def derivatives(self) -> Kernel:
        """The slope in each parameter, the curvature in each spot, and any weight."""
        return self._points.backend.run(self.derivative_graph())

    def derivative_graph(self) -> Trace:
        domain = self._product.domain
        spots = [domain.names.index(spot) for spot in self._product.spots]
        return differentiated(self.graph(), spots, never=domain.discrete)

    @cached_property
    def cost(self) -> float:
        """The arithmetic of a cloud over that of a point."""
        return _work(self.graph()) / _work(self._plain)

    @cached_property
    def _plain(self) -> Trace:
        try:
            graph = prepared(self._points.graph())
        except Untraceable as reason:
            raise NoClouds.because(self._product, f"{reason}{place(reason)}") from None
        except RecursionError:
            raise NoClouds.because(self._product, "its caps are nested too deeply") from None
        if any(map(is_unsmoothable, needed(graph.outputs))):
            raise NoClouds.because(self._product, "it tests two simulated values with ==")
        return graph

    def graph(self) -> Trace:
        self._check_size(len(self.basis))
        return clouded(self._plain, self.basis)

    def _check_size(self, directions: int) -> None:
        if (most := _MOST_OPERATIONS // len(needed(self._plain.outputs))) < directions:
            raise NoClouds.because(self._product, f"it is too long for over {most} directions")


def _work(trace: Trace) -> int:
    nodes = [x for x in needed(trace.outputs) if x.depends & ON_SAMPLE and x.op != "cast"]
    return 1 + sum(_FUNCTION_COST if x.op in ("exp", "log", "erf", "erfc") else 1 for x in nodes)
