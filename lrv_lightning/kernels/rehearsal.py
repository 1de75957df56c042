"""A first run of a user's function, which turns its mistakes into plain messages."""

import sysconfig
import traceback
from pathlib import Path

import torch
from torch import Tensor

from lrv_lightning.errors import LrvError, first_line
from lrv_lightning.graph.tracer import Integrand
from lrv_lightning.kernels.torch.vmapped import over_pairs

_LIBRARIES = (Path(__file__).parents[1], Path(torch.__file__).parent, sysconfig.get_path("stdlib"))

# A phrase of PyTorch's message, and what it means for the author of a payoff.
_ADVICE = {
    "data-dependent control flow": (
        "it branches on a tensor, as Python's `if`, `and`, `or`, `min` and `max` do. "
        "Use torch.where(condition, a, b), torch.minimum or torch.maximum."
    ),
    ".item()": (
        "it turns a tensor into a Python number, as `float` and the `math` module do. "
        "Use torch functions such as torch.exp."
    ),
    "doesn't have storage": "it hands a tensor to NumPy or to a list. Use torch functions.",
    "random operation": "it draws random numbers. Take them all from `w`, and enlarge noise_shape.",
    **dict.fromkeys(
        ("inplace arithmetic", "doesn't match the broadcast shape"),
        "it changes a tensor in place. Write x = x + y, and build vectors with torch.stack.",
    ),
    "dynamic shape": "it selects with a mask, so its shapes vary. Use torch.where.",
}


def rehearse(integrand: Integrand, contract: Tensor, sample: Tensor) -> int:
    """The number of outputs. Under `vmap`, nothing can depend on the example's values unseen."""
    try:
        result = over_pairs(integrand)(contract.repeat(2, 1), sample.repeat(3, 1))
    except LrvError:
        raise
    except Exception as error:
        known = (advice for phrase, advice in _ADVICE.items() if phrase in str(error))
        general = (
            f"{type(error).__name__}: {first_line(error).rstrip('.')}. "
            "It gets one contract `p` and one sample `w` of noise_shape, with no batch axis."
        )
        raise LrvError(f"the payoff fails{_place(error)}: {next(known, general)}") from error
    return int(result.shape[-1])


def _place(error: Exception) -> str:
    """The last line of the user's own code on the way to the error."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if not any(path.is_relative_to(library) for library in _LIBRARIES):
            return f" at {path.name}, line {frame.lineno} (`{frame.line}`)"
    return ""
