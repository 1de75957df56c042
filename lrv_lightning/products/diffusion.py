"""Products that state their dynamics, and so can be simulated on any time grid."""

from torch import Tensor

from lrv_lightning.domain import Parameters
from lrv_lightning.products.base import Product


class Diffusion(Product):
    """The price is `E[terminal(X_t)]` for `dX = drift dt + diffusion dW`, at `t = p[clock]`.

    The last axis of `noise_shape` counts the Brownian motions. Inherit from this and from `Problem`
    to train `proposal=euler` or `mlmc`. Each method gets one contract and one state (n,).

    >>> class Drifting(Diffusion):
    ...     box, noise_shape = {"time": (0.1, 1), "spot": (90, 110)}, (1,)
    ...
    ...     def start(self, p):
    ...         return p.spot[None]
    ...
    ...     def drift(self, p, x):
    ...         return 0.03 * x
    ...
    ...     def diffusion(self, p, x):
    ...         return 0.2 * x
    ...
    ...     def terminal(self, p, x):
    ...         return (x[0] - 100).relu()
    >>> Drifting().domain.names
    ('time', 'spot')
    """

    clock = "time"
    fewest_steps = 1  # with fewer, Euler's scheme is unstable

    def start(self, p: Parameters) -> Tensor:
        raise NotImplementedError

    def drift(self, p: Parameters, x: Tensor) -> Tensor:
        raise NotImplementedError

    def diffusion(self, p: Parameters, x: Tensor) -> Tensor:
        """Returns a matrix (coordinates, Brownian motions), or just its diagonal."""
        raise NotImplementedError

    def terminal(self, p: Parameters, x: Tensor) -> Tensor:
        raise NotImplementedError
