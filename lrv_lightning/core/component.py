"""What products, models and estimators share: a name, and settings that can be saved."""

import inspect
from typing import Any, ClassVar

import numpy as np
import torch

from lrv_lightning.core.errors import LrvError


class Component:
    """A component's settings are its constructor's arguments, kept as attributes of those names."""

    option: ClassVar[str] = ""  # the name of a built-in one; a user's goes by its class
    common_arguments: ClassVar[tuple[str, ...]]  # those that are no settings
    inherited_settings: ClassVar[tuple[str, ...]] = ()  # a subclass has these, whatever it takes

    @property
    def title(self) -> str:
        return self.stored_name()

    @property
    def is_built_in(self) -> bool:
        return self.is_built_in_class()

    @classmethod
    def stored_name(cls) -> str:
        return cls.option if cls.is_built_in_class() else cls.__name__

    @classmethod
    def is_built_in_class(cls) -> bool:
        return cls.__module__.startswith("lrv_lightning.")

    @classmethod
    def setting_names(cls) -> list[str]:
        named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
        arguments = inspect.signature(cls).parameters.values()
        return [x.name for x in arguments if x.kind in named and x.name not in cls.common_arguments]

    @property
    def settings(self) -> dict[str, Any]:
        names = (*self.setting_names(), *self.inherited_settings)
        return {name: _plain(getattr(self, name, ...)) for name in names}

    @property
    def stored_settings(self) -> dict[str, Any]:
        """The settings are stored in the types of JSON. `restored` undoes that."""
        stored = {}
        for name, value in self.settings.items():
            try:
                stored[name] = _stored(value)
            except TypeError:
                raise LrvError(
                    f"{type(self).__name__} must keep its setting as self.{name}, "
                    "a number, text, list or array, so that it can be saved."
                ) from None
        return stored


def restored(value: Any) -> Any:
    """Returns stored settings, with their arrays as they were given."""
    if type(value) in (list, tuple):
        return type(value)(map(restored, value))
    if not isinstance(value, dict):
        return value
    if value.keys() == {"numpy", "values"}:
        return np.array(value["values"], value["numpy"])
    if value.keys() == {"torch", "values"}:
        return torch.from_numpy(np.array(value["values"], value["torch"]))
    return {key: restored(x) for key, x in value.items()}


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _stored(value: Any) -> Any:
    if isinstance(value, Component):
        named = {"component": value.title, "built_in": value.is_built_in}
        return {**named, "settings": value.stored_settings}
    if isinstance(value, np.ndarray | torch.Tensor):
        library = "numpy" if isinstance(value, np.ndarray) else "torch"
        array = value if isinstance(value, np.ndarray) else value.numpy(force=True)
        return {library: str(array.dtype), "values": _stored(array.tolist())}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_stored, value))
    if isinstance(value, dict):
        return {key: _stored(x) for key, x in value.items()}
    if not isinstance(_plain(value), str | int | float | None):
        raise TypeError
    return _plain(value)
