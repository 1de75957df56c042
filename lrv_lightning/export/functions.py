"""All the maths of an exported pricer, traced from the code that Python itself runs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from lrv_lightning.estimators import Cloud, Estimator
from lrv_lightning.graph.nodes import Trace
from lrv_lightning.graph.passes.derivatives import jacobian, tangents
from lrv_lightning.greeks import bumps, kinks
from lrv_lightning.greeks.derivatives import is_same_price
from lrv_lightning.kernels import Backend
from lrv_lightning.kernels.c.writer import Writer
from lrv_lightning.products.base import completed
from lrv_lightning.screening.verdicts import verdicts

_WIDE = Backend(dtype=torch.float64)


class Functions:
    """Writes what the templates call. `columns` name the parameters in C. Raises `Untraceable`."""

    def __init__(
        self, estimator: Estimator, samples: Tensor, columns: Sequence[str], scales: bool
    ) -> None:
        self._estimator, self._product, self._columns = estimator, estimator.product, columns
        self.writer, self.kinks = Writer(), kinks.Kinks.of(estimator)
        self.sizes: dict[str, int] = {}  # how many numbers each function gives
        self.terms = [
            f"_{i + 1}" * (len(estimator.layout.terms) > 1)
            for i in range(len(estimator.layout.terms))
        ]
        self.is_cloud, graphs = isinstance(estimator, Cloud), self._graphs()
        self.has_own_combine = estimator.compiled.combine is not None
        self.has_exact_slopes = self.is_cloud or not any(graph.may_jump for graph in graphs)
        for term, block in zip(self.terms, estimator.layout.split(samples), strict=True):
            self.writer.add_table(f"points{term}", block)
        self._add_screening(scales)
        self._add_price(graphs)
        if self.has_exact_slopes:
            self._add_slopes(graphs)
        if self.kinks.are_known:
            self._add_kinks()
        self._add_bumps()

    def _graphs(self) -> list[Trace]:
        estimator, domain = self._estimator, self._product.domain
        if isinstance(estimator, Cloud):
            return [estimator.averages.graph()]
        return [
            estimator.backend.graph(
                term.on_vectors(domain), domain.centre, torch.zeros(term.coordinates)
            )
            for term in estimator.layout.terms
        ]

    def _add_screening(self, scales: bool) -> None:
        product, domain = self._product, self._product.domain

        def verdict(contract: Tensor) -> Tensor:
            return verdicts(product, contract)[0 if scales else 1]

        def is_valid(contract: Tensor) -> Tensor:
            return domain.allows(contract).all() & domain.meets_constraints(contract)

        for name, comment, function in (
            (
                "complete",
                "The contract, with what it has no use for filled in.",
                partial(completed, product),
            ),
            ("membership", "Whether it is in the box as it stands.", domain.is_member),
            ("verdict", "Whether it is in the box at some scale, outside or invalid.", verdict),
            ("validity", "Whether it makes sense, in the box or not.", is_valid),
        ):
            self._of_contract(name, comment, function)

    def _add_price(self, graphs: list[Trace]) -> None:
        for term, graph in zip(self.terms, graphs, strict=True):
            self._mean(
                f"means{term}", "The payoff's mean over the learned points.", graph, f"points{term}"
            )
        self.means = len(graphs[0].outputs)
        self._pure("combine", "From the means to the prices.", self._combined, self.means)

    def _add_slopes(self, graphs: list[Trace]) -> None:
        if isinstance(self._estimator, Cloud):
            graph = self._estimator.averages.derivative_graph()
            self._mean(
                "derivatives",
                "The slope in each parameter, and the curvature in each spot.",
                graph,
                "points",
            )
            self._pure(
                "weigh", "From those means to the Greeks.", self._combined, len(graph.outputs)
            )
            return
        for term, graph in zip(self.terms, graphs, strict=True):
            slopes = replace(graph, outputs=jacobian(graph, graph.parameters))
            self._mean(
                f"slopes{term}",
                "The slope of each mean in each parameter.",
                slopes,
                f"points{term}",
            )
        graph = _traced(lambda x: self._combined(x[: self.means]), torch.ones(2 * self.means))
        means, speeds = graph.parameters[: self.means], graph.parameters[self.means :]
        moves = tangents(graph.outputs, dict(zip(means, speeds, strict=True)))
        self.writer.add_function(
            "chain", "From the means and their slopes to the prices' slopes.", moves
        )

    def _add_kinks(self) -> None:
        domain = self._product.domain
        for name, function, comment in (
            (
                "region",
                "region_code",
                "It changes where the contract alone settles something otherwise.",
            ),
            ("landmarks", "landmarks", "A code of all decisions, and how much noise is left."),
            ("value", "wide_value", "The payoff's mean in double, which feels the tiniest bump."),
        ):
            self._probed(name, function, comment)

        def steps(contract: Tensor) -> Tensor:
            return torch.cat(
                [kinks.nudges(domain, contract, shuffled) for shuffled in (False, True)]
            )

        def one_sided(x: Tensor) -> Tensor:
            found = kinks.one_sided(x[:4], x[4], x[5], x[6], x[7:9] != 0, x[9] != 0)
            return torch.stack([y.double() for y in found])

        self._of_contract(
            "nudges", "The tiniest bumps: to take one at a time, then all at once.", steps
        )
        self._pure(
            "one_sided",
            "Whether a slope exists, is under a root; it and the curvature.",
            one_sided,
            10,
        )
        self._pure("same_value", "Whether two prices agree.", lambda x: is_same_price(*x), 2)

    def _add_bumps(self) -> None:
        product, count = self._product, len(self._columns)
        moments = 0
        if bumps.reads_kinks(product, self.kinks):
            moments = self._probed("moments", "margins", "How far and how fast some margins move.")

        def sizes(x: Tensor) -> Tensor:
            def found(_: Tensor) -> Tensor:
                return kinks.smooth_ranges(x[None, count:], len(product.spots))

            params, ranges = x[None, :count], found if moments else None
            usual = (bumps.usual_bump(product, params, column, ranges) for column in range(count))
            wide = (bumps.gamma_bump(product, params, spot, ranges) for spot in product.spots)
            return torch.cat([*usual, *wide])

        example = torch.cat([product.domain.centre, torch.ones(moments)])
        self.writer.add_function(
            "bump_sizes", "For each slope, then for each gamma.", _traced(sizes, example).outputs
        )
        if product.spots and not self.is_cloud:
            self._of_contract(
                "settle",
                "The same price, with no past event that a bump could undo.",
                lambda x: bumps.settled(product, x[None]),
            )
            self._pure(
                "extrapolate",
                "A curvature from two bumps.",
                lambda x: bumps.extrapolated(x[0], x[1], x[2] != 0),
                3,
            )

    def _combined(self, means: Tensor) -> Tensor:
        return self._estimator.combine(means[None])

    def _probed(self, name: str, function: str, comment: str) -> int:
        graph, points = self.kinks.probed(name)
        self.writer.add_table(f"{function}_points", points)
        self._mean(function, comment, graph, f"{function}_points")
        return len(graph.outputs)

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
