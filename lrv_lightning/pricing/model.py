"""Released pickles name the `Engine` of a pricer in this module, as `Model`."""

from lrv_lightning.pricing.engine import Engine as Model

__all__ = ["Model"]
