"""A finite-difference solver for the semilinear heat equation with a radial terminal condition."""

import math
from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import RectBivariateSpline
from scipy.sparse import diags_array

_SPACING = 0.01
_TIMES = 400

Function = Callable[[np.ndarray], np.ndarray]


def solve_radial(
    dimension: int, terminal: Function, source: Function, time: float, radius: float
) -> RectBivariateSpline:
    """Returns `u(t, r)` up to `time` and `radius`.

    It solves `u_t = u_rr + (d - 1) u_r / r + source(u)`.
    """
    reach = radius + math.sqrt(2 * time) * (math.sqrt(dimension) + 6)
    r = np.arange(0, reach, _SPACING)
    pull = (dimension - 1) / (2 * _SPACING * r[1:])
    below = _SPACING**-2 - pull
    above = np.append(0, _SPACING**-2 + pull[:-1])
    above[0] = 2 * dimension / _SPACING**2  # at the origin, u_r / r becomes u_rr
    diagonal = -np.append(0, below) - np.append(above, 0)
    laplacian = diags_array([below, diagonal, above], offsets=[-1, 0, 1], format="csc")
    times = time * np.linspace(0, 1, _TIMES) ** 2
    solution = solve_ivp(
        lambda _, u: laplacian @ u + source(u),
        (0, time),
        terminal(r),
        method="BDF",
        t_eval=times,
        jac=laplacian,
        rtol=1e-8,
        atol=1e-10,
    )
    return RectBivariateSpline(times, r, solution.y.T)
