"""The parameters of a problem: names, box, constraints and uniform draws."""

from lrv_lightning.domain.box import Domain, Ranges
from lrv_lightning.domain.discrete import OneOf, Whole
from lrv_lightning.domain.draws import Draws
from lrv_lightning.domain.parameters import Parameters

__all__ = ["Domain", "Draws", "OneOf", "Parameters", "Ranges", "Whole"]
