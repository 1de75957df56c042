"""Black's formula on a forward of 1, for arrays. `strikes` are over the forward."""

import numpy as np
import torch
from scipy.optimize.elementwise import find_root

from lrv_lightning.domain.functions import black_call

_VOLS = 1e-3, 10.0


def call(strikes: np.ndarray, years: np.ndarray, vols: np.ndarray) -> np.ndarray:
    strike, deviation = torch.tensor(strikes), torch.tensor(vols * np.sqrt(years))
    return black_call(torch.ones_like(strike), strike, deviation).numpy()


def vega(strikes: np.ndarray, years: np.ndarray, vols: np.ndarray) -> np.ndarray:
    """Far from the money it is that of three deviations, so that a miss can be divided by it."""
    deviations = vols * np.sqrt(years)
    upper = (-np.log(strikes) / deviations + deviations / 2).clip(-3, 3)
    return np.sqrt(years / (2 * np.pi)) * np.exp(-(upper**2) / 2)


def implied_vols(calls: np.ndarray, strikes: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Returns NaN for a price that no vol gives."""
    found = find_root(
        lambda vols, calls, *contract: call(contract[0], contract[1], vols) - calls,
        _VOLS,
        args=(calls, strikes, years),
        tolerances={"xatol": 1e-10},
    )
    return np.where(found.success & (calls > np.maximum(1 - strikes, 0)), found.x, np.nan)
