import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from lrv_lightning import Problem
from lrv_lightning.problems import EuropeanCall
from lrv_lightning.reports import evidence, figures
from lrv_lightning.reports.figures import slope
from tests.helpers import fit

HOSTILE = "<img src=x onerror=alert(1)>$^$"


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    for M in (8, 32):
        fit(
            type(HOSTILE, (EuropeanCall,), {"__module__": "mine"}),
            M,
            steps=30,
            measure_greeks=True,
            folder=folder / str(M),
        )
    (folder / "stopped" / "checkpoints").mkdir(parents=True)
    (folder / "broken").mkdir()
    (folder / "broken" / "metrics.json").write_text("{")
    return folder


def test_a_slope_is_that_of_the_power_law():
    assert slope([(m, 3 * m**-0.7) for m in (8, 32, 500)]) == pytest.approx(-0.7)
    assert slope([(8, 1), (8, 2)]) is None


def test_a_sweep_lists_unfinished_and_damaged_jobs(cli, sweep):
    result = cli("report", sweep)
    assert result.status == 0 and len(re.findall(r"^(8|32) ", result.out, re.MULTILINE)) == 2
    assert "Job stopped is unfinished" in result.out and "Job broken cannot be read" in result.out
    assert "Fitted slopes" in (sweep / "report.html").read_text()


def test_a_runs_page_can_be_written_again(cli, sweep):
    page = sweep / "8" / "report.html"
    before = page.read_text()
    page.unlink()
    assert "best untrained Sobol" in cli("report", sweep / "8").out and page.read_text() == before


def test_the_greeks_are_drawn_along_a_gamma_that_is_no_spot(tmp_path):
    class Spread(Problem):
        box = {"vol": (5, 10), "forward": (-10, 10)}
        noise_shape, gammas = (1,), ("forward",)

        def payoff(self, p, w):
            return (p.forward + p.vol * w[0]).relu()

    fit(Spread, 16, steps=5, test_size=16, measure_greeks=True, folder=tmp_path / "run")
    delta, gamma = figures.greeks(evidence.read(tmp_path / "run")).axes
    assert delta.get_xlabel() == gamma.get_xlabel() == "forward"
    assert delta.get_lines()[0].get_xdata()[[0, -1]].tolist() == [-10, 10]


@pytest.mark.parametrize("name", ["nowhere", "."])
def test_a_folder_without_runs_is_refused(cli, name):
    assert cli("report", name).status == 2 and not Path("report.html").exists()


@pytest.mark.skipif(not shutil.which("chromium"), reason="there is no chromium on the PATH")
def test_in_a_browser_the_pictures_load_and_names_stay_text(cli, sweep, tmp_path):
    cli("report", sweep)
    probe = "onload = () => document.title = [...document.images].map(x => x.naturalWidth)"
    flags = "--headless --disable-gpu --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --disable-quic"
    flags += " --no-sandbox" * (os.geteuid() == 0)
    for page, pictures in ((sweep / "8" / "report.html", 4), (sweep / "report.html", 1)):
        copy = tmp_path / "alone.html"
        copy.write_text(f"{page.read_text()}<script>{probe}</script>")
        command = [
            "chromium",
            *flags.split(),
            f"--user-data-dir={tmp_path}/profile",
            "--dump-dom",
            copy.as_uri(),
        ]
        dom = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
        widths = re.search("<title>(.*?)</title>", dom)[1].split(",")
        assert len(widths) == pictures and all(int(width) > 900 for width in widths)
        assert "&lt;img src=x onerror=alert(1)&gt;" in dom
