import math

import pytest
import torch
from scipy import stats

from lrv_lightning import LrvError, correlate
from lrv_lightning.domain.correlation import draw_correlations
from lrv_lightning.products import EuropeanCall, WorstOfPut
from tests.helpers import BASKET, draw, generator, row


def matrices(product, params):
    size = product.assets
    result = torch.eye(size, dtype=torch.float64).repeat(len(params), 1, 1)
    i, j = torch.triu_indices(size, size, 1)
    result[:, i, j] = result[:, j, i] = product.domain.view(params).rho
    return result


def test_draws_are_uniform_and_equal_ends_fix_a_parameter():
    product = EuropeanCall({"vol": [0.1, 0.3], "rate": [0.02, 0.02]})
    p = product.domain.view(draw(product, 20_000))
    assert stats.kstest(p.vol, stats.uniform(0.1, 0.2).cdf).pvalue > 1e-3
    assert (p.rate == 0.02).all()


def test_a_single_name_wins_over_its_family():
    ranges = WorstOfPut(domain={"vol2": [0.3, 0.4], "vol": [0.1, 0.2]}).domain.ranges
    assert [ranges[f"vol{i}"] for i in (1, 2, 3)] == [(0.1, 0.2), (0.3, 0.4), (0.1, 0.2)]


def test_the_share_of_valid_matrices_is_that_of_the_elliptope():
    product = WorstOfPut(domain={"rho": [-1, 1]})
    params = row(product, BASKET).repeat(100_000, 1)
    params[:, 11:14].uniform_(-1, 1, generator=generator())
    valid = product.domain.satisfies(params)[:, 0]
    assert torch.equal(valid, torch.linalg.eigvalsh(matrices(product, params))[:, 0] >= 0)
    assert valid.double().mean() == pytest.approx(math.pi**2 / 16, abs=4 * 0.5 / 100_000**0.5)


@pytest.mark.parametrize(("assets", "rho"), [(2, None), (5, None), (10, None), (10, [0.2, 0.8])])
def test_correlations_are_valid_and_in_the_box_at_any_size(assets, rho):
    product = WorstOfPut(assets, rho and {"rho": rho})
    params = draw(product, 500)
    assert torch.linalg.eigvalsh(matrices(product, params)).min() > -1e-7
    assert product.domain.contains(params).all()


def test_valid_matrices_have_the_marginals_of_the_uniform_law():
    """Beta(n/2, n/2) on -1..1 (Lewandowski, Kurowicka and Joe, 2009)."""
    rho = draw_correlations(20_000, 7, generator())[:, -1]
    assert stats.kstest((rho + 1) / 2, stats.beta(3.5, 3.5).cdf).pvalue > 1e-3


@pytest.mark.parametrize("rho", [(0.3, -0.6, 0.2), (1, 1, 1), (1, 0.5, 0.5), (-0.5, -0.5, -0.5)])
def test_correlate_reproduces_the_matrix(rho):
    product = WorstOfPut()
    params = row(product, BASKET | dict(zip(("rho12", "rho13", "rho23"), rho, strict=True)))
    factor = correlate(product.domain.view(params[0]), torch.eye(3, dtype=torch.float64)).T
    torch.testing.assert_close(factor @ factor.T, matrices(product, params)[0])


def test_a_box_without_a_valid_matrix_is_refused():
    product = WorstOfPut(domain={"rho": [0.9, 0.95], "rho23": [-0.95, -0.9]})
    with pytest.raises(LrvError, match=r"no valid contract.*rho12"):
        draw(product, 1)
