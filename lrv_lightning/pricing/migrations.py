"""A stored pricer's description, as this release would write it."""

from dataclasses import replace

import torch

from lrv_lightning.pricing.saved import Probes, Saved
from lrv_lightning.products import Product


def migrated(saved: Saved, product: Product) -> Saved:
    """A note of format 4 gains what is `unpaid`, and loses the probes that it priced wrongly."""
    header, domain = saved.header, product.domain
    if not product.settings.get("as_in_format_4") or "as_in_format_4" in header.problem.settings:
        return saved
    params = torch.tensor(header.probes.params, dtype=torch.float64, device="cpu")
    params = torch.nn.functional.pad(params, (0, len(domain.names) - len(header.box)))
    is_kept = product.is_as_stored(domain.view(params)) & domain.is_valid(params)
    values = [x for x, keeps in zip(header.probes.values, is_kept, strict=True) if keeps]
    changes = {
        "box": domain.ranges,
        "problem": header.problem.model_copy(update={"settings": product.stored_settings}),
        "probes": Probes(params=params[is_kept].tolist(), values=values),
    }
    return replace(saved, header=header.model_copy(update=changes))
