"""What products and estimators share: a name, and settings that can be saved."""

import inspect
from collections.abc import Mapping
from typing import Any, ClassVar

from lrv_lightning.errors import LrvError


class Component:
    """Its settings are its constructor's arguments, each kept as the attribute of that name."""

    option: ClassVar[str] = ""  # the name of a built-in one; a user's goes by its class
    common_arguments: ClassVar[tuple[str, ...]]  # those that are no settings
    # What a run that was stored without a setting had. A subclass has these, whatever it takes.
    former_settings: ClassVar[Mapping[str, Any]] = {}

    @property
    def title(self) -> str:
        return self.option if self.is_built_in else type(self).__name__

    @property
    def is_built_in(self) -> bool:
        return type(self).__module__.startswith("lrv_lightning.")

    @classmethod
    def setting_names(cls) -> list[str]:
        named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
        arguments = inspect.signature(cls).parameters.values()
        return [x.name for x in arguments if x.kind in named and x.name not in cls.common_arguments]

    @property
    def settings(self) -> dict[str, Any]:
        values = {
            name: getattr(self, name, ...)
            for name in (*self.setting_names(), *self.former_settings)
        }
        for name, value in values.items():
            if not isinstance(value, str | int | float | list | tuple | None):
                raise LrvError(
                    f"{type(self).__name__} must keep its setting as self.{name}, "
                    "a number, text or list, so that it can be saved."
                )
        return values
