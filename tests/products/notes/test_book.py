"""A folder of sheets as one product, which must pay on every path what each note alone pays."""

from pathlib import Path

import pytest
import torch

from lrv_lightning import LrvError
from lrv_lightning.models import BlackScholes, LocalVol
from lrv_lightning.problems import Note
from lrv_lightning.products.base import completed
from tests.helpers import ROOT, draw, generator
from tests.models.test_models import mean

FOLDER = ROOT / "examples" / "book"
SHEETS = sorted(x.stem for x in FOLDER.glob("*.yaml"))


def as_in_its_group(book, name, alone, params):
    """Returns the group of a sheet, and that note's contracts in the group's parameters."""
    group = next(x for x in book.groups if name in x.sheets)
    rows, own = group.domain.centre.repeat(len(params), 1), alone.domain.view(params)
    suffix = "1" if alone.model.assets == 1 else ""
    changes = {x + suffix: own[x] for x in alone.model.box if x != "rate"} | {"rate": own.rate}
    state = {x: own[x] if x in own else 0 * own.rate for x in ("missed", "knocked_in", "unpaid")}
    chosen = {"note": list(group.sheets).index(name), "asset_count": alone.model.assets}
    changes |= state | {x: torch.full_like(own.rate, y) for x, y in chosen.items()}
    return group, completed(group, group.domain.changed(rows, changes | {"maturity": own.maturity}))


@pytest.fixture(scope="module")
def book():
    return Note(terms=FOLDER, model=BlackScholes(3))


@pytest.mark.parametrize("assets", [1, 2, 3])
@pytest.mark.parametrize("name", [x for x in SHEETS if x != "daily_barrier"])
def test_each_note_pays_on_each_path_what_it_pays_alone(book, name, assets):
    changes = {"underlying": "worst"} if name == "basket" and assets == 1 else {}
    alone = Note(terms=FOLDER / f"{name}.yaml", model=BlackScholes(assets), **changes)
    params = draw(alone, 12)
    group, rows = as_in_its_group(book, name, alone, params)
    assert group.domain.is_valid(rows).all()
    for own, row in zip(params, rows, strict=True):
        w = torch.randn(group.noise_shape, generator=generator(), dtype=torch.float64)
        expected = alone.payoff(alone.domain.view(own), w[: alone.noise_shape[0], :assets])
        found = group.payoff(group.domain.view(row), w)
        if name == "issuer_callable":
            assert found.allowed.equal(expected.allowed)
            found, expected = found.values, expected.values
        torch.testing.assert_close(found, expected)


def test_daily_closes_and_uneven_legs_give_each_note_its_own_value():
    Path("sheets").mkdir()
    daily = "coupon: 2%\ntrigger: 100%\nbarrier: 80%\nwatched: daily\ncalendar: XNYS\n"
    Path("sheets/a.yaml").write_text(f"dates: [2027-03-17, 2027-05-19]\n{daily}")
    Path("sheets/b.yaml").write_text(f"dates: [2027-04-05, 2027-06-07, 2027-07-09]\n{daily}")
    plain = "coupon: 2%\ntrigger: 100%\nbarrier: 80%\n"
    Path("sheets/c.yaml").write_text(f"dates: [1, 2]\n{plain}")
    Path("sheets/d.yaml").write_text(f"dates: [0.1, 0.2, 0.3]\n{plain}")
    book = Note(terms="sheets", model=LocalVol(2))
    for name in "acd":
        alone = Note(terms=f"sheets/{name}.yaml", model=LocalVol(2), domain={"spot": (82, 100)})
        params = draw(alone, 6)
        group, rows = as_in_its_group(book, name, alone, params)
        (found, error), (expected, other) = mean(group.finer(), rows), mean(alone.finer(), params)
        assert abs(found - expected).max() < 5 * (error + other) + 0.03, name


def test_draws_are_valid_and_show_every_note_at_every_age(book):
    group = book.groups[0]
    params = draw(group, 4000)
    p = group.domain.view(params)
    assert group.domain.contains(params).all() and completed(group, params).equal(params)
    assert p.note.long().bincount().min() > 300 and 0.45 < (p.maturity / p.life).mean() < 0.55


def test_every_bad_sheet_is_named_at_once():
    Path("sheets").mkdir()
    Path("sheets/good.yaml").write_text("dates: [1]\ncoupon: 2%")
    Path("sheets/typo.yaml").write_text("dates: [1]\ncupon: 2%")
    Path("sheets/wide.yml").write_text(
        "dates: [1]\nbarrier: 70\nunderlying: basket\nweights: [50, 30, 20]"
    )
    with pytest.raises(LrvError, match=r"(?s)2 of 3 .*typo.yaml, line 2.*wide.yml"):
        Note(terms="sheets", model=BlackScholes(2))
