"""The pricer in a pickle, read without running any of its code."""

import io
import pickle
from collections import OrderedDict
from pathlib import Path
from typing import Any

import torch

from lrv_lightning.core.errors import LrvError
from lrv_lightning.pricing import saved as storage
from lrv_lightning.products.exercise import ExerciseRule


class _Inert:
    """It stands for any object that a pickle names, and only keeps what it is given."""

    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __call__(self, *arguments: Any) -> "_Inert":
        return _Inert(*arguments)

    def __setitem__(self, *_: Any) -> None:
        """A subclass of `dict` is filled so, and none is needed here."""


def _storage(content: bytes) -> Any:
    return torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)


def _tensor(stored: Any, offset: int, shape: Any, strides: Any, *_: Any) -> torch.Tensor:
    return torch.empty(0, dtype=stored.dtype).set_(stored, offset, shape, strides).clone()


class _Reader(pickle.Unpickler):
    """The reader builds tensors and plain containers. All else is inert, and is `found` by name."""

    _SAFE = {
        "_load_from_bytes": _storage,
        "_rebuild_tensor_v2": _tensor,
        "OrderedDict": OrderedDict,
    }

    def __init__(self, content: bytes) -> None:
        super().__init__(io.BytesIO(content))
        self.found: list[_Inert] = []

    def find_class(self, module: str, name: str) -> Any:
        def new(kind: type[_Inert], *_: Any) -> _Inert:
            self.found.append(made := object.__new__(kind))
            return made

        return self._SAFE.get(name) or type(name, (_Inert,), {"__new__": new})


def is_pickle(path: Path) -> bool:
    """Tells it from a safetensors file, whose ninth byte opens its JSON."""
    with path.open("rb") as file:
        opening = file.read(10)
    return opening[:1] == pickle.PROTO and opening[8:] != b'{"'


def read(path: Path) -> storage.Saved:
    """Returns the pricer in a pickle of this release, or in one that names earlier modules."""
    reader = _Reader(path.read_bytes())
    try:
        reader.load()
        pricers = [x for x in reader.found if type(x).__name__ in ("Saved", "from_bytes")]
        found = [_saved(x, path) for x in pricers]
    except LrvError:
        raise
    except Exception:  # unpickling fails in many ways
        raise storage.damaged(path, "it is no whole pickle") from None
    if len(found) != 1:
        raise LrvError(
            f"{path} holds {len(found)} pricers, and `load` reads one. Unpickle it with the "
            "release that wrote it, and call pricer.save(path) on each."
        )
    return found[0]


def _saved(pricer: _Inert, path: Path) -> storage.Saved:
    if pricer.arguments:
        return storage.parse(pricer.arguments[0], path)
    fields = _plain(pricer)
    if rule := fields.get("rule"):
        tensors = {**rule["network"], **rule["scaling"]}
        fields["rule"] = ExerciseRule.of(
            fields["header"]["rule"], {x: y for x, y in tensors.items() if torch.is_tensor(y)}
        )
    return storage.Saved(**fields | {"header": storage.Header.model_validate(fields["header"])})


def _plain(value: Any) -> Any:
    """Returns each object as the mapping of its attributes."""
    if isinstance(value, _Inert):
        return _plain(value.state.get("__dict__", value.state))  # the first is pydantic's
    if isinstance(value, dict):
        return {key: _plain(x) for key, x in value.items()}
    return type(value)(map(_plain, value)) if isinstance(value, list | tuple) else value
