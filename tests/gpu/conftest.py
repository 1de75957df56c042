from contextlib import nullcontext

import pytest

from tests.gpu.host_card import needs_gpu
from tests.gpu.simulation import simulated_gpu


@pytest.fixture
def simulated():
    with simulated_gpu() as record:
        yield record


@pytest.fixture(params=["simulated", pytest.param("real", marks=needs_gpu)])
def gpu(request):
    """What `cuda` names during the test. It gives a simulation's record, or None."""
    with simulated_gpu() if request.param == "simulated" else nullcontext() as record:
        yield record
