"""The maths of each problem, free of Lightning so that a saved pricer loads without it."""

from lrv_lightning.products.asian_call import AsianCall
from lrv_lightning.products.asian_option import AsianOption
from lrv_lightning.products.autocallable import Autocallable
from lrv_lightning.products.barrier_put import BarrierPut
from lrv_lightning.products.base import Product
from lrv_lightning.products.bermudan_option import BermudanOption
from lrv_lightning.products.bermudan_swaption import BermudanSwaption
from lrv_lightning.products.european_call import EuropeanCall
from lrv_lightning.products.european_option import EuropeanOption
from lrv_lightning.products.heston_call import HestonCall
from lrv_lightning.products.lorenz import Lorenz
from lrv_lightning.products.note import Note
from lrv_lightning.products.ornstein_uhlenbeck import OrnsteinUhlenbeck
from lrv_lightning.products.phoenix import Phoenix
from lrv_lightning.products.semilinear_black_scholes import SemilinearBlackScholes
from lrv_lightning.products.semilinear_heat import SemilinearHeat
from lrv_lightning.products.worst_of_put import WorstOfPut

_BUILT_IN: list[type[Product]] = [
    EuropeanCall,
    WorstOfPut,
    BarrierPut,
    Lorenz,
    OrnsteinUhlenbeck,
    SemilinearHeat,
    SemilinearBlackScholes,
    AsianCall,
    HestonCall,
    Autocallable,
    EuropeanOption,
    AsianOption,
    Phoenix,
    BermudanOption,
    BermudanSwaption,
    Note,
]
PRODUCTS = {product.option: product for product in _BUILT_IN}
