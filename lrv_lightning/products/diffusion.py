"""Products that state their dynamics, and so can be simulated on any time grid."""

from torch import Tensor

from lrv_lightning.domain import Parameters
from lrv_lightning.products.base import Product


class Diffusion(Product):
    """The price is `E[terminal(X_t)]` for `dX = drift dt + diffusion dW`, at `t = p[clock]`.

    The last axis of `noise_shape` counts the Brownian motions.
    """

    clock = "time"
    fewest_steps = 1  # with fewer, Euler's scheme is unstable

    def start(self, p: Parameters) -> Tensor:
        raise NotImplementedError

    def drift(self, p: Parameters, x: Tensor) -> Tensor:
        raise NotImplementedError

    def diffusion(self, p: Parameters, x: Tensor) -> Tensor:
        """A matrix (coordinates, Brownian motions), or just its diagonal."""
        raise NotImplementedError

    def terminal(self, p: Parameters, x: Tensor) -> Tensor:
        raise NotImplementedError
