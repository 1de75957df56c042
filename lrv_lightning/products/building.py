"""From a product's class and its stored settings to the product."""

import inspect
from collections.abc import Mapping
from typing import Any, TypeVar

from lrv_lightning.component import restored
from lrv_lightning.errors import LrvError
from lrv_lightning.products.base import Product

Kind = TypeVar("Kind", bound=Product)


def build(kind: type[Kind], settings: Mapping[str, Any]) -> Kind:
    """Returns `kind(**settings)`.

    A user's constructor need not take `domain`, or settings that were added after it was written.
    """
    settings = kind.revived(restored(dict(settings)))
    inherited = settings.keys() & set(kind.inherited_settings)
    apart = settings.keys() & {*kind.former_settings, *inherited} - set(kind.setting_names())
    arguments = inspect.signature(kind).parameters
    if any(x.kind == x.VAR_KEYWORD for x in arguments.values()):
        apart -= inherited
    # A path's box is checked as it is built, and the declared one alone need not be sound.
    takes_domain = kind.inherited_settings and "domain" in arguments and not apart
    later = apart if takes_domain else {"domain", *apart}
    try:
        product = kind(**{key: value for key, value in settings.items() if key not in later})
    except TypeError as error:
        raise LrvError(f"cannot build {kind.__name__}: {error}. Check its settings.") from error
    if not hasattr(product, "domain"):
        raise LrvError(f"{kind.__name__}.__init__ must end with super().__init__(domain).")
    for key in apart:
        setattr(product, key, settings[key])
    if (settings.get("domain") and not takes_domain) or apart & inherited:
        product.set_domain(settings.get("domain"))
    return product
