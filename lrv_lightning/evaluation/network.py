"""The paper's neural rival: a GELU network from parameters to price, on the same stream."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor, nn

from lrv_lightning.domain import Domain
from lrv_lightning.optimizers.schedules import rate_factor
from lrv_lightning.problems.base import Stream
from lrv_lightning.sampling import seeds
from lrv_lightning.settings import NetworkSettings, Schedule


def train_network(
    domain: Domain, stream: Stream, shape: NetworkSettings
) -> Callable[[Tensor], Tensor]:
    """Returns the trained function. Inputs and outputs are standardised, which only helps it."""
    first, device = stream.batch(0), stream.device
    centre = domain.centre.to(device)
    width = torch.from_numpy(domain.width).to(device)
    level = first.targets.mean(0)
    spread = first.targets.std(0, correction=0).clamp(min=1e-12)
    sizes = [len(domain.names), *[shape.width] * shape.layers, len(level)]
    generator = seeds.generator(stream.seed, "network")
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(sizes):
        linear = nn.utils.skip_init(nn.Linear, inputs, outputs, device="cpu")
        nn.init.xavier_uniform_(linear.weight, generator=generator)
        nn.init.zeros_(linear.bias)
        layers += [linear, nn.GELU()]
    network = nn.Sequential(*layers[:-1]).to(device)

    def predict(params: Tensor) -> Tensor:
        inputs = 2 * (params.to(device) - centre) / width
        return (level + spread * network(inputs.float())).to(params.device)

    steps = shape.steps or stream.steps.stop
    optimizer = torch.optim.Adam(network.parameters())
    for step, batch in enumerate(replace(stream, steps=range(steps))):
        optimizer.param_groups[0]["lr"] = shape.lr * rate_factor(Schedule(), step, steps)
        optimizer.zero_grad()
        ((predict(batch.params) - batch.targets) / spread).square().mean().backward()
        optimizer.step()
    network.requires_grad_(False)
    return predict
