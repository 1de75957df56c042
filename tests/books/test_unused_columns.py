"""Nothing about a contract is dropped in silence."""

import pandas as pd
import pytest

import lrv_lightning
from lrv_lightning import LrvError
from tests import payoffs
from tests.helpers import BASKET, CALL, ROOT, fit, rows

FIXTURES = ROOT / "tests" / "fixtures" / "format_1"

# A header, cells that change a call, and cells that do not.
COLUMNS = [
    ("type", ["put", "P", " PUT ", "European Put", "digital"], ["Call", "c", "equity", ""]),
    ("Call/Put", ["Put", "p", "-1"], ["CALL", "1"]),
    ("cp_flag", ["P"], ["C"]),
    ("optionType", ["puts", "PE"], ["calls", "CE"]),
    ("right", ["P"], ["C", ""]),
    ("is_call", ["0", "False"], ["1", "True"]),
    ("dividend", ["0.03", "3%", "-0.01"], ["0", "0.0", "0%", ""]),
    ("Div Yield (%)", ["1.5"], ["0", "n/a"]),
    ("q", ["0.02"], ["0", "250"]),
    ("barrier", ["80"], ["0", "", "none"]),
    ("Knock-out level", ["120"], [""]),
    ("exercise", ["American", "A", "Bermudan"], ["European", "E", ""]),
    ("Style", ["american"], ["european", "growth"]),
    ("spot2", ["95"], [""]),
    ("desk", [], ["put", "American"]),
]


@pytest.mark.parametrize(("header", "changing", "neutral"), COLUMNS, ids=[x[0] for x in COLUMNS])
def test_a_column_that_changes_the_contract_withholds_its_price(
    cli, call_run, call, header, changing, neutral
):
    book = pd.DataFrame(CALL | {header: changing + neutral})
    book.to_csv("book.csv", index=False)
    result = cli("price", call_run, "book.csv")
    assert result.status == bool(changing) and f"Columns not used: {header!r}" in result.err
    for row, status in zip(rows(result.out), call.status(book), strict=True):
        if row[header].lstrip("'") in changing:
            assert not row["price"] and header in row["status"] and "--ignore" in row["status"]
            assert status.startswith(f"invalid: column {header!r}") and "ignore=" in status
        else:
            assert (row["status"], status) == ("ok", "ok")
            assert float(row["price"]) == pytest.approx(10.4506, abs=2e-4)
    assert cli("price", call_run, "book.csv", "--ignore", header).status == 0
    assert call(book, ignore=[header]) == pytest.approx(10.4506, abs=2e-4)


@pytest.mark.parametrize("method", ["__call__", "greeks", "check"])
@pytest.mark.parametrize("extra", [{"type": "put"}, {"dividend": [0, 0.03]}, {"american": True}])
def test_a_mapping_is_held_to_the_same(call, method, extra):
    with pytest.raises(LrvError, match=rf"ignore=\['{next(iter(extra))}'\]"):
        getattr(call, method)(CALL | extra)
    assert getattr(call, method)(CALL | extra, ignore=list(extra)) is not None


def test_python_names_an_unused_column_once(call, caplog):
    assert call(CALL | {"trader": "desk 3"}) == call(CALL | {"trader": "desk 4"})
    assert caplog.text.count("'trader'") == 1


@pytest.mark.parametrize(
    ("name", "extra", "is_priced"),
    [
        ("worst_of_put", {"spot4": 90, "vol4": 0.3}, False),
        ("worst_of_put", {"spot4": None, "vol30": 0.3}, True),
        ("worst_of_put", {"type": "call"}, False),
        ("worst_of_put", {"type": "put"}, True),
        ("worst_of_put", {"barrier": 70}, False),
        ("barrier_put", {"barrier_type": "down-and-out"}, False),
        ("barrier_put", {"barrier_type": "down-and-in"}, True),
        ("asian_call", {"average": 104}, False),
        ("asian_call", {"Avg so far": 104}, False),
        ("asian_call", {"fixings_done": 3}, False),
        ("asian_call", {"fixings": 52}, False),
        ("asian_call", {"average": 0, "fixings": 12}, True),
        ("heston_call", {"q": 0.01}, False),
    ],
)
def test_each_product_knows_what_it_lacks(name, extra, is_priced):
    pricer = lrv_lightning.load(FIXTURES / f"{name}-mc.safetensors")
    contract = {key: sum(ends) / 2 for key, ends in pricer.box.items()}
    assert (pricer.status(contract | extra) == ["ok"]) == is_priced


def test_a_further_asset_in_a_book(cli, worst_of_run):
    pd.DataFrame([BASKET | {"spot4": 80, "vol4": 0.3}]).to_csv("book.csv", index=False)
    result = cli("price", worst_of_run, "book.csv", "--ignore", "spot4")
    assert result.status == 1 and "'vol4'" in rows(result.out)[0]["status"]
    assert cli("price", worst_of_run, "book.csv", "--ignore=spot4", "--ignore=VOL4").status == 0


def test_a_users_problem_does_not_say_whether_it_is_a_call(caplog):
    pricer = fit(payoffs.OneAsset(), 16, steps=2)
    assert pricer.status(CALL | {"spot": [99, 101], "type": ["put", "call"]}) == ["ok", "ok"]
    assert "'type'" in caplog.text
    assert pricer.status(CALL | {"dividend": 0.03})[0].startswith("invalid")
