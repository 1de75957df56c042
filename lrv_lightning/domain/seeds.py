"""Independent random streams, each a function of its key alone."""

from hashlib import blake2b

import torch

_SEED_BYTES = 7


def generator(*key: int | str) -> torch.Generator:
    """Returns the generator that a key such as `seed, "batch", rank, step` names.

    It is the host's, so a key gives the same contracts and the same Sobol points on any device.
    """
    digest = blake2b(repr(key).encode(), digest_size=_SEED_BYTES).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest))


def normals(
    shape: tuple[int, ...], source: torch.Generator, device: torch.device, dtype: torch.dtype
) -> torch.Tensor:
    """Returns standard normals. A GPU makes its own, from a seed that it takes from `source`."""
    if device != source.device:
        seed = torch.randint(256**_SEED_BYTES, (), generator=source, device=source.device)
        source = torch.Generator(device).manual_seed(int(seed))
    return torch.randn(shape, generator=source, device=device, dtype=dtype)
