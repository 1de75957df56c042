"""Models: how normals become a path. Any of them goes under any `PathProblem`."""

from lrv_lightning.models.base import Model
from lrv_lightning.models.black_scholes import BlackScholes
from lrv_lightning.models.heston import Heston
from lrv_lightning.models.hull_white import HullWhite
from lrv_lightning.models.local_vol import LocalVol
from lrv_lightning.models.surface import Surface

__all__ = ["BlackScholes", "Heston", "HullWhite", "LocalVol", "Model", "Surface"]
