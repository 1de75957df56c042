import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from lrv_lightning import LrvError
from lrv_lightning.compiler.backends import Backend
from lrv_lightning.estimators.point_sets import (
    Design,
    PointSet,
    SobolSet,
    bridge,
    cell_means,
    components,
    sobol_designs,
)
from tests.helpers import generator

CPU = torch.device("cpu")


def points(design, count, shape):
    return PointSet(design, count, shape, Backend(), generator("scramble"))


@pytest.mark.parametrize("steps", [1, 2, 7, 16])
def test_rotations_are_orthogonal_and_order_the_path(steps):
    for rotation in (bridge, components):
        assert_close(rotation(steps) @ rotation(steps).T, torch.eye(steps).double())
    assert bridge(steps).sum(0)[1:].abs().sum() < 1e-12  # the first coordinate alone sets the end
    times = torch.arange(1, steps + 1).double()
    variances = torch.linalg.eigvalsh(torch.minimum(times[:, None], times)).flip(0)
    assert_close(components(steps).cumsum(0).square().sum(0), variances)


@pytest.mark.parametrize("design", [Design(), *sobol_designs(4)], ids=str)
@pytest.mark.parametrize("count", [1, 4097])
def test_every_design_gives_standard_normals_at_any_count(design, count):
    sample = points(design, count, (4, 2))(generator())
    assert sample.shape == (count, 8) and sample.isfinite().all()
    assert_close(sample.T @ sample / count, torch.eye(8), atol=5 * (4 / count) ** 0.5, rtol=0)


def test_shifted_sets_are_unbiased_even_when_tiny():
    tiny, random = points(Design("sobol"), 2, (1,)), generator()
    values = torch.stack([tiny(random).exp().mean() for _ in range(4000)])
    assert abs(values.mean() - torch.e**0.5) < 4 * values.std() / 4000**0.5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_outermost_digits_give_finite_opposite_normals(dtype):
    sobol = SobolSet(2, 1, CPU, generator())
    sobol._digits = torch.tensor([[0], [2**30 - 1]], dtype=torch.int32)
    low, high = sobol.normals(dtype, None)
    assert -7 < low < -5 and high == -low


def test_cell_means_are_those_of_truncated_normals():
    edges = stats.norm.ppf([0, 0.25, 0.5, 0.75, 1])
    expected = torch.tensor(stats.truncnorm.mean(edges[:-1], edges[1:]))[[2, 0, 3, 1]]
    assert_close(cell_means(torch.tensor([[0.3], [-2.0], [5], [0.1]]).double())[:, 0], expected)


def test_matched_points_have_exact_first_and_second_moments():
    sample = points(Design("sobol", "bridge", "matched"), 64, (5, 2))(generator())
    assert_close(sample.mean(0), torch.zeros(10))
    assert_close(sample.T @ sample / 64, torch.eye(10))


def test_too_many_dimensions_are_refused():
    with pytest.raises(LrvError, match="21,201"):
        SobolSet(4, 21_202, CPU, generator())


def test_the_plain_sequence_begins_as_van_der_corputs():
    normals = points(Design("unscrambled sobol"), 6, (1,))(generator())
    expected = stats.norm.ppf([1 / 2, 1 / 4, 3 / 4, 1 / 8, 5 / 8, 3 / 8])
    assert normals[:, 0].tolist() == pytest.approx(expected, abs=1e-6)


def test_plain_sobol_points_come_in_their_natural_order():
    found = SobolSet(7, 1, CPU, None).normals(torch.float64, None)
    van_der_corput = [1 / 2, 1 / 4, 3 / 4, 1 / 8, 5 / 8, 3 / 8, 7 / 8]
    assert sorted(stats.norm.cdf(found[:3, 0]).round(6)) == sorted(van_der_corput[:3])
    assert sorted(stats.norm.cdf(found[:, 0]).round(6)) == sorted(van_der_corput)
