"""The text of an exported pricer."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jinja2
import torch

from lrv_lightning.errors import LrvError
from lrv_lightning.export import names
from lrv_lightning.export.functions import Functions
from lrv_lightning.graph.nodes import Untraceable
from lrv_lightning.greeks.method import greek_names
from lrv_lightning.kernels import Backend
from lrv_lightning.kernels.c.writer import numbers
from lrv_lightning.kernels.dry_run import place
from lrv_lightning.payoff_checks.backends import mismatching_contract
from lrv_lightning.screening.verdicts import Verdict

if TYPE_CHECKING:
    from lrv_lightning.pricing.engine import Engine

MARK = "Exported by lrv_lightning"

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("lrv_lightning.export"),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters |= {"comment": names.comment, "string": names.string, "numbers": numbers}
_TEMPLATES.globals |= {"MARK": MARK, "Verdict": Verdict}


def render(engine: Engine, name: str) -> list[str]:
    """Returns the header and the source."""
    product = engine.product
    domain = engine.product.domain
    prefix = name.upper()
    greeks = greek_names(product)
    columns = names.constants(f"{prefix}_COLUMN", domain.names)
    probes = torch.tensor(engine.saved.header.probes.params, dtype=torch.float64)
    context = {
        "name": name,
        "NAME": prefix,
        "STATUS": names.status_prefix(prefix),
        "header": engine.saved.header,
        "checksum": engine.saved.checksum,
        "domain": domain,
        "probe_values": engine.values(probes).tolist(),
        "outputs": engine.outputs,
        "scales_with": product.scales_with if engine.holds_at_any_scale else (),
        "columns": columns,
        "greeks": dict(zip(greeks, names.constants(f"{prefix}_GREEK", greeks), strict=True)),
        "code": _functions(engine, columns),
    }
    return [_TEMPLATES.get_template(x).render(context) for x in ("header.h", "source.c")]


def _functions(engine: Engine, columns: list[str]) -> Functions:
    title = engine.product.title
    backend = Backend(dtype=engine.estimator.backend.dtype)
    estimator = engine.estimator.like(backend=backend)
    try:
        functions = Functions(
            estimator,
            engine.saved.learned.to(backend.dtype),
            engine.greeks.method,
            columns,
            engine.holds_at_any_scale,
        )
    except Untraceable as reason:
        raise LrvError(
            f"cannot export {title}: {reason}{place(reason)}. Only what runs on the fused kernels "
            "can be written as C."
        ) from None
    if where := mismatching_contract(estimator, engine.draws):
        raise LrvError(f"cannot export {title}: compiled, it differs from PyTorch at {where}.")
    if not engine.gives_its_probes():
        raise LrvError(
            f"cannot export {title}: it no longer gives its saved prices. Train it again."
        )
    return functions
