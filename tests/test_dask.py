"""The example that prices a partitioned book on a cluster."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import CALL, ROOT

pytest.importorskip("distributed")


def test_each_row_gets_a_price_or_a_reason(call_run, call):
    book = pd.DataFrame(CALL | {"vol": [0.2, -0.2, 0.3, 0.7, 0.1], "trade": range(5)})
    for desk, part in (("a", book[:2]), ("b", book[2:]), ("c", book[:0])):
        Path(f"book/desk={desk}").mkdir(parents=True)
        part.to_parquet(f"book/desk={desk}/part.parquet", index=False)
    example = [sys.executable, ROOT / "examples" / "price_on_dask.py", call_run, "book", "priced"]
    result = subprocess.run([*example, "--workers=1"], capture_output=True, text=True, timeout=300)
    assert result.stdout == "1 invalid, 3 ok, 1 outside\n", result.stderr
    priced = pd.read_parquet("priced").sort_values("trade")
    assert priced.price.isna().tolist() == [False, True, False, True, False]
    assert np.array_equal(priced.price[::2], call(book[::2]))
