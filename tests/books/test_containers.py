"""Tables of any library, labelled arrays and whole curves."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
import xarray as xr

from lrv_lightning import LrvError
from tests.helpers import BASKET, CALL, black_scholes

BOOK = {key: [x] * 2 for key, x in CALL.items()} | {"spot": [95, 105], "desk": ["a", None]}
TABLES = {
    "pandas": pd.DataFrame,
    "pandas on Arrow": lambda x: pd.DataFrame(x).convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.DataFrame,
    "lazy polars": pl.LazyFrame,
    "Arrow": pa.table,
    "Arrow batch": pa.record_batch,
    "polars series": lambda x: {key: pl.Series(cells) for key, cells in x.items()},
    "xarray": lambda x: pd.DataFrame(x).to_xarray(),
}


@pytest.mark.parametrize("kind", TABLES)
def test_every_table_prices(call, kind):
    expected = black_scholes(**CALL | {"spot": np.array(BOOK["spot"])})
    assert call(TABLES[kind](BOOK)) == pytest.approx(expected, abs=2e-4)
    statuses = call.status(TABLES[kind](BOOK | {"type": ["call", "put"], "vol": [None, 0.2]}))
    assert "vol is missing" in statuses[0] and "cannot value a put" in statuses[1]


def test_doubled_headers_are_told_apart(call):
    names, columns = [*CALL, "vol"], [[x] for x in (*CALL.values(), 0.3)]
    for table in (pa.table(columns, names), pd.DataFrame(np.transpose(columns), columns=names)):
        with pytest.raises(LrvError, match=r"ignore=\['vol#2'\] or ignore=\['vol#1'\]"):
            call(table)
        assert call(table, ignore=["vol#2"]) == call(CALL)


def test_series_are_never_paired_by_position(call):
    spots, vols = pd.Series({"A": 95.0, "B": 105.0}), pd.Series({"B": 0.4, "A": 0.1})
    contracts = CALL | {"spot": spots, "vol": vols}
    for other in (contracts, CALL | {"spot": spots, "type": pd.Series({"B": "put", "A": "call"})}):
        with pytest.raises(LrvError, match=r"pandas\.DataFrame\(params\)"):
            call(other)
    expected = black_scholes(**CALL | {"spot": spots.to_numpy(), "vol": np.array([0.1, 0.4])})
    assert call(pd.DataFrame(contracts)) == pytest.approx(expected, abs=2e-4)


def test_a_surface_is_aligned_with_its_own_coordinates(call):
    axes = {"strike": [95.0, 105.0], "maturity": [0.25, 1.0]}
    surface = xr.DataArray([[0.1, 0.2], [0.3, 0.4]], axes)
    grid = {"strike": np.c_[axes["strike"]], "maturity": np.r_[axes["maturity"]]}
    expected = black_scholes(**CALL | grid | {"vol": surface.values})
    contracts = CALL | {"vol": surface, "strike": surface.strike, "maturity": surface.maturity}
    for given in (contracts, xr.Dataset({"vol": surface, "spot": 100, "rate": 0.05})):
        assert call(given) == pytest.approx(expected, abs=2e-4)
    with pytest.raises(LrvError, match="does not say along which"):
        call(contracts | {"strike": axes["strike"]})
    with pytest.raises(LrvError, match="never paired by position"):
        call(contracts | {"strike": surface.strike[::-1]})
    with pytest.raises(LrvError, match="never paired by position"):
        call(CALL | {"vol": surface.to_pandas(), "strike": surface.strike.to_pandas()})


def test_an_array_whose_last_dimension_names_the_parameters(call):
    names = list(CALL)[::-1]
    assert call(xr.DataArray([CALL[x] for x in names], {"parameter": names})) == call(CALL)


def test_a_family_is_passed_whole(worst_of):
    vols = [[0.1, 0.2, 0.3], [0.4, 0.3, 0.2]]
    rest = {key: x for key, x in BASKET.items() if not key.startswith("vol")}
    expected = worst_of(rest | {f"vol{i}": x for i, x in enumerate(np.transpose(vols), 1)})
    by_name = pd.DataFrame(vols, columns=["vol1", "vol2", "vol3"]).iloc[:, ::-1]
    for whole in (vols, np.array(vols), torch.tensor(vols, dtype=torch.float64), by_name):
        assert np.array_equal(worst_of(rest | {"vol": whole}), expected)
    for table in (pl.DataFrame, pd.DataFrame, pa.table):
        columns = {key: [x] * 2 for key, x in rest.items()}
        assert np.array_equal(worst_of(table(columns | {"vol": vols})), expected)
    assert worst_of(rest | {"vol": vols[0]}) == expected[0]
    assert worst_of(rest | {"vol": 0.2}) == worst_of(rest | {"vol": [9, 0.2, 0.2], "vol1": 0.2})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vol": [0.1, 0.2]}, "give 3 numbers"),
        ({"vol": [0.1, 0.2, 0.3], "strike": [95, 100, 105]}, r"the shape \(1, 3\)"),
        (
            {"vol": pd.Series(0.2, list("abc")), "spot": pd.Series(100, list("cba"))},
            "never paired by position",
        ),
    ],
)
def test_a_family_that_is_unclear_is_refused(worst_of, changes, message):
    rest = {key: x for key, x in BASKET.items() if key.rstrip("123") not in changes}
    with pytest.raises(LrvError, match=message):
        worst_of(rest | changes)


def test_a_mapping_imports_no_library_of_tables(call_run):
    script = (
        f"import sys, lrv_lightning; lrv_lightning.load({str(call_run)!r})({CALL}).item(); "
        "print({'narwhals', 'pandas', 'polars', 'xarray'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
