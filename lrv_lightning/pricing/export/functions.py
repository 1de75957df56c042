"""All the maths of an exported pricer, traced from the code that Python itself runs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from lrv_lightning.compiler.backends import Backend
from lrv_lightning.compiler.backends.c.writer import Writer
from lrv_lightning.compiler.graph import Trace
from lrv_lightning.compiler.passes.derivatives import jacobian, tangents
from lrv_lightning.estimators import Estimator
from lrv_lightning.estimators.cloud_kernels import CloudKernels
from lrv_lightning.estimators.stopping import AtOnce
from lrv_lightning.greeks.derivatives import exactness_of, kernel_outputs
from lrv_lightning.greeks.kinks import Kinks
from lrv_lightning.greeks.method import Method
from lrv_lightning.greeks.table import routines_of
from lrv_lightning.pricing.export.routines import procedures
from lrv_lightning.products.base import completed
from lrv_lightning.products.verdicts import verdicts

_PROBES = {
    "region": "It changes where the contract alone settles something otherwise.",
    "landmarks": "A code of all decisions, and how much noise is left.",
    "wide_value": "The payoff's mean in double, which feels the tiniest bump.",
    "spreads": "Of some decisions: the mean and mean square of the margin, and 1 for a kink.",
}
_WIDE = Backend(dtype=torch.float64)


class Functions:
    """This writer spells the C functions that the templates call.

    `columns` name the parameters in C. Raises `Untraceable`.
    """

    def __init__(
        self,
        estimator: Estimator,
        samples: Tensor,
        method: Method,
        columns: Sequence[str],
        scales: bool,
    ) -> None:
        self._estimator = estimator
        self._product = estimator.product
        self._columns = columns
        self.writer, self._kinks = Writer(), Kinks.of(estimator)
        self.sizes: dict[str, int] = {}  # how many numbers each function gives
        count = len(estimator.layout.terms)
        self.terms = [f"_{i + 1}" if count > 1 else "" for i in range(count)]
        self.is_cloud = estimator.cloud_kernels is not None
        graphs = estimator.graphs()
        self.has_own_combine = estimator.compiled.combine is not None
        for term, block in zip(self.terms, estimator.layout.split(samples), strict=True):
            self.writer.add_table(f"points{term}", block)
        self._add_screening(scales)
        self._add_price(graphs)
        self.at_once = AtOnce.of(estimator)
        if self.at_once:
            (graph,) = self.at_once.estimator.graphs()
            self._mean("at_once", "The same, if the trade is stopped at once.", graph, "points")

        method = replace(method, exactness=exactness_of(estimator))
        routines = routines_of(method)
        traced = procedures("greeks", routines, kernel_outputs(method, self._kinks))
        self.called = {call.name for procedure in traced.values() for call in procedure.calls}
        if "validity" in self.called:
            self._of_contract(
                "validity", "Whether it makes sense, in the box or not.", self._is_valid
            )
        if estimator.cloud_kernels:
            self._add_derivatives(estimator.cloud_kernels, method)
        elif "exact" in self.called:
            self._add_slopes(graphs)
        for name in (name for name in _PROBES if name in self.called):
            graph, points = self._kinks.probed(name)
            self.writer.add_table(f"{name}_points", points)
            self._mean(name, _PROBES[name], graph, f"{name}_points")
        for name, procedure in traced.items():
            summary = (routines[name].body.__doc__ or name).splitlines()[0]
            self.writer.add_procedure(name, summary, procedure)
        self.routines = list(traced)

    def _is_valid(self, contract: Tensor) -> Tensor:
        domain = self._product.domain
        return domain.allows(contract).all() & domain.meets_constraints(contract)

    def _add_screening(self, scales: bool) -> None:
        product, domain = self._product, self._product.domain

        def verdict(contract: Tensor) -> Tensor:
            return verdicts(product, contract)[0 if scales else 1]

        for name, comment, function in (
            (
                "complete",
                "The contract, with what it has no use for filled in.",
                partial(completed, product),
            ),
            ("membership", "Whether it is in the box as it stands.", domain.is_member),
            ("verdict", "Whether it is in the box at some scale, outside or invalid.", verdict),
        ):
            self._of_contract(name, comment, function)

    def _add_price(self, graphs: list[Trace]) -> None:
        for term, graph in zip(self.terms, graphs, strict=True):
            self._mean(
                f"means{term}", "The payoff's mean over the learned points.", graph, f"points{term}"
            )
        self.means = len(graphs[0].outputs)
        self._pure("combine", "From the means to the prices.", self._combined, self.means)

    def _add_derivatives(self, clouds: CloudKernels, method: Method) -> None:
        twice = [method.columns[x] for x in method.exact_curvatures]
        if "exact" in self.called:
            comment = "The slope in each parameter, and any exact gammas."
            self._add_weighed("exact", comment, clouds.derivative_graph(twice))
        if "deltas" in self.called:
            comment = "The slope in each parameter that gets a gamma."
            self._add_weighed("deltas", comment, clouds.delta_graph())

    def _add_weighed(self, name: str, comment: str, graph: Trace) -> None:
        self._mean(f"{name}_means", comment, graph, "points")
        comment = "From those means to the derivatives."
        self._pure(f"{name}_weighed", comment, self._combined, len(graph.outputs))

    def _add_slopes(self, graphs: list[Trace]) -> None:
        for term, graph in zip(self.terms, graphs, strict=True):
            slopes = replace(graph, outputs=jacobian(graph, graph.parameters))
            self._mean(
                f"slopes{term}",
                "The slope of each mean in each parameter.",
                slopes,
                f"points{term}",
            )
        graph = _traced(lambda x: self._combined(x[: self.means]), torch.ones(2 * self.means))
        means = graph.parameters[: self.means]
        speeds = graph.parameters[self.means :]
        moves = tangents(graph.outputs, dict(zip(means, speeds, strict=True)))
        self.writer.add_function(
            "chain", "From the means and their slopes to the prices' slopes.", moves
        )

    def _combined(self, means: Tensor) -> Tensor:
        return self._estimator.combine(means[None])

    def _mean(self, name: str, comment: str, graph: Trace, table: str) -> None:
        self.sizes[name] = len(graph.outputs)
        self.writer.add_mean(name, comment, graph.outputs, table, self._columns)

    def _of_contract(self, name: str, comment: str, function: Callable[[Tensor], Tensor]) -> None:
        graph = _traced(function, self._product.domain.centre)
        self.writer.add_function(name, comment, graph.outputs, self._columns)

    def _pure(
        self, name: str, comment: str, function: Callable[[Tensor], Tensor], inputs: int
    ) -> None:
        self.writer.add_function(name, comment, _traced(function, torch.ones(inputs)).outputs)


def _traced(function: Callable[[Tensor], Tensor], example: Tensor) -> Trace:
    return _WIDE.graph(lambda x, _: function(x).reshape(-1).double(), example, torch.zeros(1))
