"""Products that solve a semilinear PDE, and so are no plain expectation."""

from torch import Tensor

from lrv_lightning.domain import Parameters
from lrv_lightning.products.base import Product


class Semilinear(Product):
    """The price is `u(p.time, x)`, the solution of a semilinear equation.

    That is `u(t, x) = E[terminal(X_t)] + integral of E[source(u(t - s, X_s))] ds`.

    Time counts down to the terminal condition. `noise_shape` is that of one `move`. States may
    carry leading axes.
    """

    def start(self, p: Parameters) -> Tensor:
        raise NotImplementedError

    def move(self, p: Parameters, x: Tensor, duration: Tensor, w: Tensor) -> Tensor:
        """Returns the state (..., dimension) after `duration` (..., 1)."""
        raise NotImplementedError

    def terminal(self, p: Parameters, x: Tensor) -> Tensor:
        raise NotImplementedError

    def source(self, u: Tensor) -> Tensor:
        raise NotImplementedError
