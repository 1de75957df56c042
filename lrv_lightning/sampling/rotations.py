"""Orthogonal maps that spend the first, best Sobol coordinates on a path's largest movements.

Each is a matrix (steps, steps) from independent normals to the path's normalised increments.
"""

import math
from collections import deque
from functools import cache

import torch
from torch import Tensor


@cache
def bridge(steps: int) -> Tensor:
    """Returns the Brownian bridge: first the end of the path, then its middle, and so on."""
    matrix = torch.zeros(steps, steps, dtype=torch.float64, device="cpu")
    matrix[:, 0] = 1
    spans, column = deque([(0, steps)]), 1
    while spans:
        start, end = spans.popleft()
        if end - start > 1:
            middle = (start + end) // 2
            matrix[start:middle, column] = 1 / (middle - start)
            matrix[middle:end, column] = -1 / (end - middle)
            spans += [(start, middle), (middle, end)]
            column += 1
    return matrix / matrix.norm(dim=0)


@cache
def components(steps: int) -> Tensor:
    """Returns the principal components of a random walk, whose increments are cosines."""
    odd = 2 * torch.arange(steps, dtype=torch.float64, device="cpu") + 1
    return torch.cos(odd[:, None] * odd * math.pi / (4 * steps + 2)) * 2 / math.sqrt(2 * steps + 1)


ROTATIONS = {"bridge": bridge, "components": components}
