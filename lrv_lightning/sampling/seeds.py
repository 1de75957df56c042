"""Independent random streams, each a function of its key alone."""

from hashlib import blake2b

import torch


def generator(device: torch.device | str, *key: int | str) -> torch.Generator:
    """Returns the generator that a key such as `seed, "batch", rank, step` names."""
    digest = blake2b(repr(key).encode(), digest_size=7).digest()
    return torch.Generator(device).manual_seed(int.from_bytes(digest))
