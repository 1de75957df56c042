"""One pricer for a folder of notes, and a book's risk on it, against closed forms."""

import os
import pickle
import shutil
import signal
import subprocess
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import lrv_lightning
from lrv_lightning import LrvError
from lrv_lightning.pricing import risk as risks
from lrv_lightning.reports import evidence

SHEETS = {
    "short": "dates: [2027-08-02]\ncoupon: 3%\nbarrier: 80%",
    "007": "dates: [2027-08-02, 2028-02-01]\ncoupon: 4%\nbarrier: 70%",
    "watched": "dates: [2027-08-02]\ncoupon: 5%\nbarrier: 85%\nwatched: continuous",
}
MARKET = """as_of: 2027-02-01
rates: 3%
assets:
  A: {spot: 50, vol: 25%, dividend: 1%}
  B: {spot: 200, vol: 30%, dividend: 1%}
correlations: 0.5
"""
TRADES = """trade,note,notional,asset1,asset2,fixing1,fixing2,knocked_in
one,short,"1,000,000",A,,52,,
two,007,-500000,B,,190,,
three,Watched,200000,A,,50,,no
"""
BRIEF = "M=64", "steps=20", "test_size=96", "measure_greeks=false", "trainer.progress=false"


def command(folder):
    terms, run = f"problem.terms={folder}/sheets", f"hydra.run.dir={folder}/run"
    return "problem=note", terms, "model=black_scholes", "model.assets=2", *BRIEF, run


def convertible(spot, vol, years, coupons, barrier, rate=0.03):
    """The value of fixed coupons and 100, less a knock-in put that is observed at the end."""
    forward, deviation = spot * np.exp((rate - 0.01) * years[-1]), vol * np.sqrt(years[-1])
    lower = np.log(forward / barrier) / deviation - deviation / 2
    repaid = 100 * norm.cdf(lower) + forward * norm.cdf(-lower - deviation)
    return sum(coupons * np.exp(-rate * x) for x in years) + np.exp(-rate * years[-1]) * repaid


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    from lrv_lightning.cli import main

    folder = tmp_path_factory.mktemp("book")
    (folder / "sheets").mkdir()
    for name, terms in SHEETS.items():
        (folder / "sheets" / f"{name}.yaml").write_text(terms)
    assert main(list(command(folder))) == 0
    return folder


@pytest.fixture
def run(trained):
    Path("market.yaml").write_text(MARKET)
    Path("trades.csv").write_text(TRADES)
    moves = np.linspace(-0.12, 0.1, 200)
    scenarios = {"scenario": [f"s{i}" for i in range(200)], "spot": moves, "vol": -moves / 3}
    pd.DataFrame(scenarios | {"B spot": moves / 2}).to_csv("scenarios.csv", index=False)
    return trained / "run"


def risk_of(run, trades="trades.csv", **options):
    return lrv_lightning.load(run).risk(trades, "market.yaml", "scenarios.csv", **options)


def test_a_run_gives_each_notes_error_and_its_pricer_keeps_its_groups(run, cli):
    pricer = lrv_lightning.load(run)
    assert pricer.metrics.errors_by_value["note"].keys() == SHEETS.keys()
    assert cli("report", run).status == 0 and "007" in (run / "report.html").read_text()
    trades = pd.read_csv("trades.csv", dtype={"note": str})
    prices = pricer(trades, market="market.yaml")
    assert prices[0] == pytest.approx(convertible(100 * 50 / 52, 0.25, [182 / 365], 3, 80), abs=0.1)
    assert (
        pickle.loads(pickle.dumps(pricer))(trades, market="market.yaml").tolist() == prices.tolist()
    )
    check = pricer.check(trades, market="market.yaml")
    assert abs(check.reference - prices).max() < 0.5
    greeks = pricer.greeks(trades, market="market.yaml")
    up, down = (convertible(100 * (50 + x) / 52, 0.25, [182 / 365], 3, 80) for x in (0.01, -0.01))
    assert greeks["delta1"][0] == pytest.approx((up - down) / 0.02, rel=0.05)
    assert np.isnan(greeks["delta2"]).all()


def test_the_pnl_and_its_tail_are_those_of_the_closed_form(run):
    trades = pd.read_csv("trades.csv", dtype={"note": str}, thousands=",")[:2]
    found, moves = risk_of(run, trades, by_trade=True), pd.read_csv("scenarios.csv")

    def values(spot, vol, own):
        first = convertible(100 * 50 / 52 * (1 + spot), 0.25 + vol, [182 / 365], 3, 80)
        level = 100 * 200 / 190 * (1 + spot) * (1 + own)
        return np.stack(
            [1e4 * first, -5e3 * convertible(level, 0.3 + vol, [182 / 365, 1], 4, 70)], -1
        )

    true = values(moves.spot, moves.vol, moves["B spot"]) - values(0, 0, 0)
    assert abs(found.pnl_by_trade - true).max() < 1e4 * 0.1
    losses = np.sort(-true.sum(1))[::-1]
    expected = np.array([losses[[1, 4]], [losses[:2].mean(), losses[:5].mean()]])
    assert np.stack([found.var, found.expected_shortfall]) == pytest.approx(expected, rel=0.02)
    assert (abs(found.reference - expected) < 5 * found.reference_error + 1).all()
    assert found.shortfall_by_trade.sum() == pytest.approx(found.expected_shortfall[-1])


def test_a_scenario_through_a_barrier_knocks_in_and_one_outside_is_simulated(run):
    pricer = lrv_lightning.load(run)
    trade = {"note": "watched", "asset1": "A", "fixing1": 50, "knocked_in": "no"}
    found = pricer.risk(trade, "market.yaml", {"spot": [-0.16, -0.75]})
    spots, years = np.array([84, 25]), 182 / 365
    upper = (np.log(spots / 100) + 0.02 * years) / (0.25 * years**0.5) + 0.25 * years**0.5 / 2
    repaid = 100 * norm.cdf(upper - 0.25 * years**0.5) + spots * np.exp(0.02 * years) * norm.cdf(
        -upper
    )
    assert found.value + found.pnl == pytest.approx(np.exp(-0.03 * years) * (5 + repaid), abs=0.15)
    assert found.simulated == 1


def test_the_command_writes_each_scenario_and_a_page(run, cli):
    Path("trades.csv").write_text(TRADES.replace("one,", "<b>one,"))
    flags = "--market", "market.yaml", "--scenarios", "scenarios.csv", "-o", "pnl.csv"
    result = cli("risk", run, "trades.csv", *flags, "--by-trade", "--levels", "95", "0.9")
    assert result.status == 0 and "VaR at 95%" in result.out and "shortfall at 90%" in result.out
    written = pd.read_csv("pnl.csv")
    assert written.pnl.tolist() == pytest.approx(risk_of(run).pnl)
    assert written.filter(like="pnl ").sum(axis=1).tolist() == pytest.approx(written.pnl)
    assert "&lt;b&gt;one" in Path("pnl.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("short,", "shorter,", "must be a sheet that was trained"),
        (",B,", ",C,", "the market has no asset 'C'"),
        ("-500000", "", "notional is no number"),
        ("52,,", "52,,yes", "watched on the way can have knocked in"),
        (",52,", ",,", "initial fixing"),
    ],
)
def test_one_row_with_no_price_leaves_no_total(run, cli, old, new, words):
    Path("trades.csv").write_text(TRADES.replace(old, new))
    flags = "--market", "market.yaml", "--scenarios", "scenarios.csv", "-o", "pnl.csv"
    result = cli("risk", run, "trades.csv", *flags)
    assert result.status == 1 and words in result.out and "VaR" not in result.out
    assert pd.read_csv("pnl.csv").pnl.isna().all()


@pytest.mark.parametrize(
    ("scenarios", "words"),
    [
        ({"spot": [-5, 2]}, "write a move as -0.05"),
        ({"spot": [0.95, 1.02]}, "seems to hold ratios"),
        ({"C spot": [0.1]}, "moves nothing that the market has"),
        ({"vol": ["high"]}, "'high'"),
        ({"spott": [0.1], "vol": [0]}, "the move of `spot`"),
        ({"scenario": ["a"]}, "there are none"),
    ],
)
def test_bad_scenarios_are_named(run, scenarios, words):
    with pytest.raises(LrvError, match=words):
        lrv_lightning.load(run).risk("trades.csv", "market.yaml", scenarios)


def test_new_sheets_keep_the_points_and_a_changed_one_is_never_priced_as_the_old(run, cli):
    here = Path.cwd()
    for name in ("sheets", "run"):
        shutil.copytree(run.with_name(name), here / name)
    before = lrv_lightning.load("run")
    Path("sheets/new.yaml").write_text(SHEETS["short"].replace("3%", "2%"))
    assert "resume=true" in cli(*command(here)).err
    result = cli(*command(here), "resume=true")
    assert result.status == 0 and "so the points stay" in result.err
    after = lrv_lightning.load("run")
    assert after.samples.equal(before.samples) and "new" in after.metrics.errors_by_value["note"]

    trade = {"note": ["new", "short"], "asset1": "A", "fixing1": 50, "knocked_in": "no"}
    Path("sheets/new.yaml").write_text("dates: [0.25, 0.5, 0.75]\ncoupon: 9%\nbarrier: 80%")
    statuses = after.status(trade | {"maturity": 182 / 365}, market="market.yaml")
    assert "has changed since it was trained" in statuses[0] and statuses[1] == "ok"
    assert cli("resume=run").status == 0 and "finished already" in cli("resume=run").err
    price = lrv_lightning.load("run")(trade | {"maturity": 182 / 365}, market="market.yaml")[0]
    years = [182 / 365 - 0.25, 182 / 365]
    assert price == pytest.approx(convertible(100, 0.25, years, 9, 80), abs=0.3)
    assert evidence.read_metrics(Path("run")).errors.l2 < 0.5


@pytest.mark.slow
def test_each_group_exports_and_passes_its_own_test(run):
    paths = lrv_lightning.load(run).export("c", "book")
    assert [x.name for x in paths] == ["book_1.h", "book_1.c", "book_2.h", "book_2.c"]
    Path("c/main.c").write_text(
        '#include "book_1.h"\n#include "book_2.h"\n'
        "int main(void) { return book_1_self_test() + book_2_self_test(); }"
    )
    subprocess.run("gcc -O1 c/*.c -lm -o tested && ./tested", shell=True, check=True)


@pytest.mark.filterwarnings("ignore")
def test_a_cluster_gives_the_same_numbers_though_a_worker_is_killed(run, monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setattr(risks, "_ROWS_AT_ONCE", 3)
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        victim, killed = next(iter(client.run(os.getpid).values())), threading.Event()

        def kill_midway():
            while sum(x.state == "memory" for x in list(cluster.scheduler.tasks.values())) < 2:
                time.sleep(0.005)
            os.kill(victim, signal.SIGKILL)
            killed.set()

        threading.Thread(target=kill_midway, daemon=True).start()
        found = risk_of(run, scheduler=cluster.scheduler_address)
    assert killed.is_set() and found.pnl.tolist() == risk_of(run).pnl.tolist()
