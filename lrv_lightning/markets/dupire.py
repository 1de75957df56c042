"""The calls of all strikes and expiries under a surface's shapes, by Dupire's forward equation.

On a forward of 1, and with `x` the strike over the forward:

    dc/dt = vol(x, t)² x² / 2 d²c/dx²,    c(x, 0) = max(1 - x, 0)
"""

import numpy as np
import torch
from scipy.linalg.lapack import dgtsv

from lrv_lightning.models.surface import TENORS, between_tenors, local_vol

_NODES_A_SIDE, _DENSE, _WIDEST = 120, 0.04, 7  # in the logarithm of the strike
_ROOT_STEP = 0.025  # the longest step, in the root of the time
_IMPLICIT_STEPS = 2  # Rannacher's start, which damps the kink of the payoff
_NUDGE = 1e-6


class ForwardEquation:
    """It gives the calls that expire in so many `years`, by Crank and Nicolson's scheme."""

    def __init__(self, years: np.ndarray) -> None:
        ends = np.arcsinh(_WIDEST / _DENSE)
        self._logs = _DENSE * np.sinh(np.linspace(-ends, ends, 2 * _NODES_A_SIDE + 1))
        self._strikes = x = np.exp(self._logs)
        below, above = np.diff(x)[:-1], np.diff(x)[1:]
        self._lower, self._upper = (x[1:-1] ** 2 / (y * (below + above)) for y in (below, above))

        even = np.arange(0, np.sqrt(years.max()), _ROOT_STEP) ** 2
        self._times = np.unique([*even, *years])
        self._steps = np.searchsorted(self._times, years)
        self._middles = (self._times[1:] + self._times[:-1]) / 2
        each_tenor = torch.eye(len(TENORS), dtype=torch.float64)
        self._weights = between_tenors(torch.from_numpy(self._middles), each_tenor).numpy()

    def __call__(self, shapes: np.ndarray, strikes: np.ndarray, slopes: bool = False) -> np.ndarray:
        """Returns a column of calls for `shapes` (4, tenors), and then any slope in each number."""
        shape = (shapes @ self._weights.T)[..., None]
        variances = self._variances(shape)
        table = np.zeros((len(self._times), len(self._strikes), 1 + shapes.size * slopes))
        table[:, :, 0] = np.maximum(1 - self._strikes, 0)  # the ends keep this
        if slopes:
            nudged = (shape + _NUDGE * x[:, None, None] for x in np.eye(len(shape)))
            changes = np.stack([self._variances(x) - variances for x in nudged], -1) / _NUDGE

        for step, dt in enumerate(np.diff(self._times)):
            share = 1 if step < _IMPLICIT_STEPS else 0.5
            before, after, spread = table[step], table[step + 1], dt * variances[step, :, None]
            known = before.copy()
            known[1:-1] += (1 - share) * spread * self._bend(before)
            bands = self._bands(share * spread[:, 0])
            after[:, :1] = dgtsv(*bands, known[:, :1])[3]
            if slopes:
                bend = self._bend(share * after[:, :1] + (1 - share) * before[:, :1])
                sources = (dt * bend * changes[step])[..., None] * self._weights[step]
                known[1:-1, 1:] += sources.reshape(len(bend), -1)
                after[:, 1:] = dgtsv(*bands, known[:, 1:])[3]
        return self._at(table, strikes)

    def _variances(self, shape: np.ndarray) -> np.ndarray:
        return local_vol(shape, self._logs[1:-1], self._middles[:, None]) ** 2

    def _bend(self, calls: np.ndarray) -> np.ndarray:
        """Returns `x² / 2 d²c/dx²` on the inner nodes."""
        falls = calls[1:] - calls[:-1]
        return self._upper[:, None] * falls[1:] - self._lower[:, None] * falls[:-1]

    def _bands(self, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the diagonals of a step's implicit part, from the lowest up."""
        lower, upper = np.zeros((2, len(self._strikes)))
        lower[1:-1], upper[1:-1] = -spread * self._lower, -spread * self._upper
        return lower[1:], 1 - lower - upper, upper[:-1]

    def _at(self, table: np.ndarray, strikes: np.ndarray) -> np.ndarray:
        """Interpolates by the cubic through the four nearest nodes."""
        first = (np.searchsorted(self._strikes, strikes) - 2).clip(0, len(self._strikes) - 4)
        places = first[:, None] + np.arange(4)
        nodes, weights = self._strikes[places], np.ones(places.shape)
        for shift in (1, 2, 3):
            others = np.roll(nodes, shift, 1)
            weights *= (strikes[:, None] - others) / (nodes - others)
        return np.einsum("qn,qnc->qc", weights, table[self._steps[:, None], places])
