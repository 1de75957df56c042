"""A first run of a user's function, which turns its mistakes into plain messages."""

import sysconfig
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lrv_lightning.compiler.tracing.tracer import Integrand
from lrv_lightning.core.errors import LrvError, first_line

_LIBRARIES = (Path(__file__).parents[2], Path(torch.__file__).parent, sysconfig.get_path("stdlib"))

# A phrase of PyTorch's message, and what it means for the author of a payoff.
_ADVICE = {
    "data-dependent control flow": (
        "it branches on a tensor, as Python's `if`, `and`, `or`, `min` and `max` do. "
        "Use torch.where(condition, a, b), torch.minimum or torch.maximum."
    ),
    ".item()": (
        "it turns a tensor into a Python number, as `float` and the `math` module do. "
        "Use torch functions such as torch.exp, and index tensors, not lists."
    ),
    "doesn't have storage": "it hands a tensor to NumPy or to a list. Use torch functions.",
    "random operation": "it draws random numbers. Take them all from `w`, and enlarge noise_shape.",
    **dict.fromkeys(
        ("inplace", "extra_args", "doesn't match the broadcast shape"),
        "it changes a tensor in place. Write x = x + y, and build vectors with torch.stack.",
    ),
    "dynamic shape": "it selects with a mask, so its shapes vary. Use torch.where.",
}


def over_pairs(function: Callable[..., Any]) -> Callable[..., Any]:
    """Lifts a function of one contract and one sample to (batch, samples, ...)."""
    return torch.vmap(torch.vmap(function, in_dims=(None, 0)), in_dims=(0, None))


def dry_run(integrand: Integrand, contract: Tensor, sample: Tensor) -> int:
    """Returns the number of outputs.

    Under `vmap`, nothing can depend on the example's values unseen.
    """
    with explained():
        return int(over_pairs(integrand)(contract.repeat(2, 1), sample.repeat(3, 1)).shape[-1])


@contextmanager
def explained() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop|torch.searchsorted")
            yield
    except LrvError:
        raise
    except Exception as error:
        known = (advice for phrase, advice in _ADVICE.items() if phrase in str(error))
        general = (
            f"{type(error).__name__}: {first_line(error).rstrip('.')}. "
            "It gets one contract `p` and one sample `w` of noise_shape, with no batch axis."
        )
        raise LrvError(f"the payoff fails{place(error)}: {next(known, general)}") from error


def place(error: Exception) -> str:
    """Returns the last line of the user's own code on the way to the error."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if not any(path.is_relative_to(library) for library in _LIBRARIES):
            return f" at {path.name}, line {frame.lineno} (`{frame.line}`)"
    return ""
