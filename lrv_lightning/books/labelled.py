"""Inputs that carry labels, such as pandas Series and xarray's arrays.

Prices come back as a plain array, so inputs whose labels differ in order are refused: no one order
of the result would suit them all. Neither library is imported here.
"""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from lrv_lightning.errors import LrvError


def is_instance(value: object, module: str, *classes: str) -> bool:
    """Checks for classes of a library that has been imported if the value is one of its."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, x) for x in classes))


def is_xarray(value: object) -> bool:
    return is_instance(value, "xarray", "DataArray")


def is_pandas(value: object) -> bool:
    return is_instance(value, "pandas", "Series", "DataFrame")


def aligned(columns: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the columns in a form that NumPy broadcasts as their labels say."""
    if any(map(is_xarray, columns.values())):
        return _by_dimension(columns)
    labelled = {name: x for name, x in columns.items() if is_pandas(x)}
    require_same_labels({name: x.axes for name, x in labelled.items()})
    return dict(columns)


def require_same_labels(axes: Mapping[str, list[Any]]) -> None:
    """Refuses pandas objects unless all have the same indexes, in the same order."""
    names = list(axes)
    for name in names[1:]:
        own, first = axes[name], axes[names[0]]
        if len(own) != len(first) or not all(a.equals(b) for a, b in zip(own, first, strict=True)):
            raise LrvError(
                f"{names[0]} and {name} have other labels, or the same in another order, and are "
                "never paired by position: align them first, as pandas.DataFrame(params) does "
                "for Series."
            )


def _by_dimension(columns: Mapping[str, Any]) -> dict[str, Any]:
    """The result has the dimensions of the array that has most, and then any others."""
    xarray = sys.modules["xarray"]
    arrays = {name: x for name, x in columns.items() if is_xarray(x)}
    widest_first = sorted(arrays.values(), key=lambda x: -x.ndim)
    dimensions = list(dict.fromkeys(dimension for x in widest_first for dimension in x.dims))
    for name, x in columns.items():
        is_ambiguous = is_pandas(x) or (len(dimensions) > 1 and np.size(x) > 1)
        if name not in arrays and dimensions and is_ambiguous:
            raise LrvError(
                f"{name} does not say along which of the dimensions {dimensions} it runs: make it "
                "an xarray.DataArray too."
            )
    try:
        xarray.align(*arrays.values(), join="exact", copy=False)
    except ValueError:
        raise LrvError(
            f"the coordinates of {', '.join(arrays)} differ, and are never paired by position: "
            "align them first, as xarray.Dataset(params) does."
        ) from None

    def plain(array: Any) -> np.ndarray:
        lacking = [x for x in dimensions if x not in array.dims]
        return np.asarray(array.expand_dims(lacking).transpose(*dimensions))

    return {name: plain(x) if name in arrays else x for name, x in columns.items()}
