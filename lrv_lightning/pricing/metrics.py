"""Released pickles name the records of `lrv_lightning.metrics` in this module."""

from lrv_lightning.metrics import Errors, GreekReference, Metrics, ReferenceQuality, Search, Trial

__all__ = ["Errors", "GreekReference", "Metrics", "ReferenceQuality", "Search", "Trial"]
