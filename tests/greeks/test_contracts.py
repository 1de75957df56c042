"""The importance sampling of the contracts on which Greeks are judged."""

import pytest
import torch

from lrv_lightning.greeks.choice import WeightedContracts
from tests.helpers import generator

COUNT = 20_000


@pytest.fixture
def uniform():
    """It is a shuffled grid, whose own means have no noise."""
    params = (torch.randperm(COUNT, generator=generator("pool")).double()[:, None] + 0.5) / COUNT
    return WeightedContracts(params, torch.ones(COUNT, dtype=torch.float64))


def mean_of(function, contracts):
    return float((contracts.weights * function(contracts.params[:, 0])).mean())


def spike(x):
    """Its mean over the unit interval is 1, and half of that lies below 0.002."""
    return 0.002 * 1.002 / (x + 0.002) ** 2


@pytest.mark.parametrize("function, mean", [(spike, 1), (torch.square, 1 / 3)])
def test_two_rounds_of_draws_keep_the_mean_over_the_box(uniform, function, mean):
    shortlist = uniform.drawn(1000, 1 / (uniform.params + 0.01))
    few = shortlist.drawn(100, spike(shortlist.params))
    assert mean_of(function, few) == pytest.approx(mean, rel=0.15)
    assert (few.params < 0.002).sum() > 20


@pytest.mark.parametrize("guess", [0, torch.nan, torch.inf])
def test_guesses_that_say_nothing_leave_the_draws_uniform(uniform, guess):
    few = uniform.drawn(100, torch.full_like(uniform.params, guess))
    assert few.weights == pytest.approx(1) and len(few.params.unique()) == 100
