"""The maths of each problem, free of Lightning so that a saved pricer loads without it."""

from lrv_lightning.products.asian import AsianCall, AsianOption
from lrv_lightning.products.autocallables import Autocallable, Phoenix
from lrv_lightning.products.base import Product
from lrv_lightning.products.baskets import BarrierPut, WorstOfPut
from lrv_lightning.products.bermudans import BermudanOption, BermudanSwaption
from lrv_lightning.products.diffusions import Lorenz, OrnsteinUhlenbeck
from lrv_lightning.products.european import EuropeanCall, EuropeanOption
from lrv_lightning.products.heston_call import HestonCall
from lrv_lightning.products.notes.book import NoteBook as NoteBook
from lrv_lightning.products.notes.note import Note
from lrv_lightning.products.semilinear import SemilinearBlackScholes, SemilinearHeat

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
