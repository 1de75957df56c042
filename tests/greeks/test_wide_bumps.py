"""Wide bumps on prices whose derivatives are known."""

import pytest
import torch
from torch.testing import assert_close

from lrv_lightning import Problem
from lrv_lightning.compiler.backends import Backend
from lrv_lightning.estimators import Cloud, Mean
from lrv_lightning.estimators.point_sets import Design
from lrv_lightning.estimators.sampler import Sampler
from lrv_lightning.greeks.derivatives import Greeks
from tests import payoffs
from tests.helpers import by_differences, draw, rms

WIDE = Backend(dtype=torch.float64)


def greeks_of(estimator, bumps):
    samples = Sampler(estimator, Design("sobol"), "tests").samples()
    return Greeks.of(estimator, samples, wide_bumps=bumps)


class Cubic(Problem):
    box = {"spot": (1, 2), "rho12": (-0.9, 0.9), "rho13": (-0.9, 0.9), "rho23": (-0.9, 0.9)}
    noise_shape = (1,)

    def payoff(self, p, w):
        return p.spot**3 + p.rho12**2 + w[0]


@pytest.mark.parametrize("share", [0.125, 1])
def test_five_points_are_exact_for_a_cubic_and_stay_valid_and_in_the_box(share):
    problem, seen = Cubic(), []
    wide = greeks_of(Mean(problem, 2, WIDE), dict.fromkeys(("d_spot", "d2_spot", "d_rho12"), share))
    watched = Greeks(
        wide.method, lambda x: seen.append(x) or wide.values(x), wide._exact, wide._kinks
    )
    params = draw(problem, 64)
    params[:3, 0] = torch.tensor([1, 2, 1.5])
    found, spot = watched.by_name(params), params[:, :1]
    assert_close(found["d_spot"], 3 * spot**2)
    assert_close(found["d2_spot"], 6 * spot)
    assert_close(found["d_rho12"], 2 * params[:, 1:2])
    priced = torch.cat(seen)
    assert problem.domain.is_valid(priced).all()
    assert priced[:, 0].min() >= 1 - 1e-12 and priced[:, 0].max() <= 2 + 1e-12


@pytest.mark.parametrize("maturity", [0.02, 0.05, 0.25])
def test_a_bump_shrinks_as_the_contract_nears_expiry(maturity):
    problem = payoffs.CashOrNothing()
    params = draw(problem, 64)
    params[:, 1] = maturity
    clouds = Cloud(problem, 4, WIDE, rule="pieces")
    found = greeks_of(clouds, {"d_spot": 0.25, "d2_spot": 0.25}).by_name(params)
    for greek, limit in (("d_spot", 0.01), ("d2_spot", 0.05)):
        true = by_differences(problem, params, greek)
        assert rms(found[greek][:, 0] - true) < limit * rms(true)
