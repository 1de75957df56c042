"""Exported C beside the pricer in Python, on ordinary, edge and bad rows."""

import ctypes
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import lrv_lightning
from lrv_lightning import Estimator, LrvError, OneOf, Term
from lrv_lightning.domain import Draws
from lrv_lightning.problems import PROBLEMS
from tests import payoffs
from tests.helpers import ROOT, code_blocks, fit, generator

FIXTURES = ROOT / "tests" / "fixtures"
STORED = {path.stem: path for path in sorted(FIXTURES.glob("format_*/*.safetensors"))}
FOLDER = STORED.pop("notes-folder")
STRICT = "-Wall", "-Wextra", "-Werror", "-pedantic"
DIALECTS = ["gcc -std=c99", "clang -std=c99", "g++ -x c++ -std=c++11", "clang++ -x c++ -std=c++20"]
COMPILERS = [x for x in DIALECTS if shutil.which(x.split()[0])]
CC = next((x for x in ("gcc", "clang") if shutil.which(x)), None)
QUICKEST = "clang" if shutil.which("clang") else CC

needs_compilers = pytest.mark.skipif(not CC, reason="needs gcc or clang")


def build(*words):
    command = " ".join(words).split()
    result = subprocess.run([*command, *STRICT], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[:3000]


def library(pricer, flags=f"{QUICKEST} -O0"):
    pricer.export(".", "x")
    name = f"x{len(list(Path().glob('*.so')))}.so"
    build(flags, "-shared -fPIC x.c -o", name)
    return ctypes.CDLL(str(Path(name).resolve()))


def call(function, rows, *shape):
    results, status = np.empty((len(rows), *shape)), np.empty(len(rows), np.uint8)
    given, filled, flags = (x.ctypes.data_as(ctypes.c_void_p) for x in (rows, results, status))
    assert function(given, ctypes.c_size_t(len(rows)), filled, flags) == np.count_nonzero(status)
    return results, status


def contracts(product):
    draws, random = Draws(product.domain), generator("export")
    good = torch.cat([draws(24, random, 16), draws.rounded(draws(8, random, 4), random)]).numpy()
    scaled, bad = good[-10:].copy(), []
    scaled[:, product.money_columns] *= 45
    for column, (high, width) in enumerate(
        zip(product.domain.high, product.domain.width, strict=True)
    ):
        for value in (np.nan, np.inf, -1, 0, high + width / 2, high * (1 + 1e-7), 1e300):
            bad.append(good[20].copy())
            bad[-1][column] = value
    return np.concatenate([good, scaled, bad])


def assert_same(pricer, product, compiled):
    rows = contracts(product)
    statuses = ["outside" if "arbitrage" in x else x.split(":")[0] for x in pricer.status(rows)]
    expected = [["ok", "outside", "invalid"].index(status) for status in statuses]
    is_ok = np.array(expected) == 0
    prices, greeks = pricer(rows[is_ok]), np.stack(list(pricer.greeks(rows[is_ok]).values()), 1)
    assert compiled.x_self_test() == 0
    for function, wanted, share in (
        (compiled.x_price, prices, 1e-6),
        (compiled.x_greeks, greeks, 2e-3),
    ):
        found, status = call(function, rows, *wanted.shape[1:])
        assert status.tolist() == expected and np.isnan(found[~is_ok]).all()
        assert np.array_equal(np.isnan(found[is_ok]), np.isnan(wanted))
        slack = share * (np.nanmax(abs(wanted), 0) + 1e-3 * abs(prices).max()) + 1e-5
        assert not (abs(found[is_ok] - wanted) > slack).any()


@needs_compilers
@pytest.mark.parametrize("name", STORED)
def test_every_product_and_proposal(name):
    pricer = lrv_lightning.load(STORED[name])
    stored = pricer._engine.product
    assert_same(pricer, stored, library(pricer))
    for compiler in COMPILERS:
        build(compiler, "-fsyntax-only x.c")


@needs_compilers
def test_a_folder_gives_a_library_for_each_group():
    pricer = lrv_lightning.load(FOLDER)
    sources = [x for x in pricer.export(".", "x") if x.suffix == ".c"]
    assert len(sources) == 2
    build(f"{QUICKEST} -shared -fPIC", *map(str, sources), "-o both.so")
    both = ctypes.CDLL(str(Path("both.so").resolve()))
    assert both.x_1_self_test() == both.x_2_self_test() == 0


def test_every_built_in_product_is_covered():
    assert {name.split("-")[0] for name in STORED} == set(PROBLEMS)


@needs_compilers
@pytest.mark.parametrize("compiler", COMPILERS)
def test_optimised_builds_and_unsafe_ones(worst_of, compiler):
    assert_same(
        worst_of, PROBLEMS["worst_of_put"](), library(worst_of, f"{compiler} -O3 -march=native")
    )
    for flag in ("-Ofast", "-ffast-math", "-ffinite-math-only"):
        with pytest.raises(
            AssertionError, match=r"Fast-math gives wrong prices|-Ofast' is deprecated"
        ):
            build(compiler, flag, "-fsyntax-only x.c")


@pytest.mark.skipif(not shutil.which("clang"), reason="needs clang")
@pytest.mark.parametrize(("name", "M"), [("worst_of_put", 256), ("european_call", 48)])
def test_clang_vectorises_prices_and_slopes(name, M):
    fit(PROBLEMS[name](), M, steps=2, test_size=32, init="random").export(".", "x")
    command = ["clang", "-O3", "-march=native", "-Rpass=loop-vectorize", "-c", "x.c"]
    remarks = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    vectorised = {int(x) for x in re.findall(r"x\.c:(\d+):\d+: remark: vectorized", remarks)}
    source = Path("x.c").read_text()
    found = re.finditer(r"void (means|slopes)_samples_\d+\(.*?lane\+\+", source, re.DOTALL)
    loops = {source.count("\n", 0, x.end()) + 1 for x in found}
    assert loops and loops <= vectorised


@needs_compilers
@pytest.mark.parametrize("name", ["x", "fe", "r", "ex", "min", "wide", "has", "value"])
def test_no_name_collides_with_the_c_library(name):
    lrv_lightning.load(STORED["european_call-mc"]).export(".", name)
    theirs = "".join(f"#include <{x}.h>\n" for x in ("unistd", "fenv", "math", "sysexits"))
    (ok,) = re.findall(r"(\w+_OK) = 0", Path(f"{name}.h").read_text())
    ours, check = f'#include "{name}.h"\n', f"typedef int check[{ok} == 0 ? 1 : -1];\n"
    Path("before.c").write_text(theirs + ours + check)
    Path("after.c").write_text(ours + theirs + check)
    build(CC, f"-fsyntax-only before.c after.c {name}.c")


@needs_compilers
def test_the_self_test_sees_a_changed_point():
    lrv_lightning.load(STORED["european_call-mc"]).export(".", "x")
    top, table = Path("x.c").read_text().split("ALIGNED = {\n    {", 1)
    Path("x.c").write_text(f"{top}ALIGNED = {{{{3 + 0 * {table}")
    build(CC, "-shared -fPIC x.c -o changed.so")
    assert ctypes.CDLL(str(Path("changed.so").resolve())).x_self_test() > 0


class Spread(Estimator):
    def terms(self):
        def moments(p, w):
            return self.product.payoff(p, w) ** torch.tensor([1, 2])

        return [Term(moments, self.product.noise_shape, self.M)]

    def combine(self, means):
        return torch.stack([means[:, 0], (means[:, 1] + 1).sqrt()], 1)


class Expiring(payoffs.CashOrNothing):
    """Its box holds contracts on the jump, and with no noise left."""

    box = payoffs.OneAsset.box | {"maturity": (0, 1), "vol": (0, 0.4)}
    has_formula = False


class Awkward(payoffs.OneAsset):
    box = payoffs.OneAsset.box | {"größe": OneOf(**{'*/ "??/\n': 1, "b": 2}), "int": (0, 1)}
    noise_shape = (3,)

    def pays(self, p, fixings):
        return (
            fixings.sort().values[1].log() * p["größe"]
            + torch.erf(fixings / 99).sin().sum() * p.int
        )

    def constraints(self, p):
        return {"*/ #error \\": p.int <= p.spot}


Awkward.__name__ = '*/ "%s\\\n#error'


@needs_compilers
@pytest.mark.parametrize(
    ("kind", "proposal"),
    [
        (Expiring, "cloud"),
        (Expiring, "mc"),
        (payoffs.KnockOut, "auto"),
        (payoffs.AssetOrNothing, "antithetic"),
        (payoffs.OneAsset, Spread),
        (Awkward, "auto"),
    ],
)
def test_a_users_own(kind, proposal):
    pricer = fit(kind(), 37, proposal=proposal, steps=2, test_size=32, init="random")
    assert_same(pricer, kind(), library(pricer, f"{CC} -std=c99 -O1"))


@needs_compilers
@pytest.mark.parametrize("name", ["worst_of_put-mc", "asian_option-cloud"])
def test_under_the_sanitizers(name):
    pricer = lrv_lightning.load(STORED[name])
    pricer.export(".", "x")
    Path("main.c").write_text(
        """#include <stdio.h>
        #include "x.h"
        int main(void) {
            double p[X_PARAMETERS], price, greeks[X_GREEKS];
            while (fread(p, sizeof p, 1, stdin))
                putchar('0' + (int)(x_price(p, 1, &price, NULL) + x_greeks(p, 1, greeks, NULL)));
            return x_self_test() + (int)x_price(NULL, 0, NULL, NULL);
        }
        """
    )
    build(CC, "-fsanitize=address,undefined -fno-sanitize-recover=all main.c x.c -lm -o main")
    rows = contracts(pricer._engine.product)
    output = subprocess.check_output(
        "./main", input=rows.tobytes(), env={"ASAN_OPTIONS": "detect_leaks=0"}
    )
    assert output.decode() == "".join("0" if x == "ok" else "2" for x in pricer.status(rows))


@needs_compilers
def test_the_manuals_page_runs_as_printed(cli, worst_of_run, worst_of):
    export, commands = code_blocks("docs/export.md", "sh")
    arguments = export.replace("outputs/headline", str(worst_of_run)).split()[3:]
    assert cli(*arguments).out == "exported/wop.h\nexported/wop.c\n"
    Path("main.c").write_text(code_blocks("docs/export.md", "c")[0])
    printed = subprocess.check_output(["sh", "-ec", commands], text=True)
    printed += subprocess.check_output(
        [sys.executable, "-c", *code_blocks("docs/export.md", "python")], text=True
    )
    price = worst_of([100, 100, 100, 1, 0.03, 0, 0, 0, 0.2, 0.2, 0.2, 0.5, 0.5, 0.5, 100]).item()
    assert [float(x[6:].split(",")[0]) for x in printed.splitlines()] == pytest.approx(
        [price] * 2, abs=1e-4
    )
    assert worst_of._engine.saved.checksum in Path("exported/wop.h").read_text()


@pytest.mark.parametrize(
    "name", ["my-pricer", "9lives", "", "../up", "größe", "double", "math", "_math", "fcntl", "a\n"]
)
def test_a_bad_name_is_refused(cli, name):
    result = cli("export", STORED["european_call-mc"], "-o", "out", "--name", name)
    assert (result.status, result.err.count("\n")) == (2, 1) and not Path("out").exists()


def test_a_refusal_leaves_the_folder_as_it_was():
    class Uncompiled(payoffs.OneAsset):
        def pays(self, p, fixings):
            return torch.lgamma(fixings[0])

    with pytest.raises(LrvError, match=r"cannot export Uncompiled: .* lgamma at test_export"):
        fit(Uncompiled(), 8, steps=1, test_size=8).export("out")
    pricer = lrv_lightning.load(STORED["european_call-mc"])
    Path("european_call.c").write_text("mine")
    with pytest.raises(LrvError, match="is no exported pricer"):
        pricer.export(".")
    assert [path.name for path in Path().iterdir()] == ["european_call.c"]
    assert pricer.export("out") == pricer.export("out")
