"""The commands of a morning's run."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import volzoo as vz
from tests.cli.test_risk import losses, words
from tests.risk import books

BOOK = (
    "asset,shares,currency,group\nsp500,10000,USD,stocks\nnasdaq,-4000,EUR,stocks\nwti,30000,,oil\n"
)
FILES = "prices.csv", "--positions", "book.csv", "--fx", "fx.csv", "--base", "USD"
MANUAL = Path(__file__).parents[2] / "docs/command-line.md"


@pytest.fixture
def files(tmp_path):
    def write(levels=books.LEVELS):
        levels.drop(columns="EURUSD").to_csv(tmp_path / "prices.csv")
        levels["EURUSD"].to_csv(tmp_path / "fx.csv")

    (tmp_path / "book.csv").write_text(BOOK, encoding="utf-8")
    write()
    return write


def test_a_books_report_has_its_figures_and_a_documented_schema(run, files, tmp_path):
    book = books.book()
    vz.save(vz.fit_ml(books.constant(book.returns[:-1])), "fit.nc")
    command = "risk", *FILES, "--fit", "fit.nc", "--periods", "60", "--seed", "1", "--json"
    found = json.loads(printed := run(*command))
    for (measure, days), row in losses(printed).iterrows():
        wanted = books.tail_of(
            books.profits(books.normal_sums(days, count=10**6)).sum(axis=1), 0.99
        )
        assert row["money"] == pytest.approx(
            wanted[measure != "Value at risk"], abs=5 * row["money_mcse"]
        )
        assert row["percent"] == pytest.approx(
            100 * row["money"] / book.holdings["value"].abs().sum()
        )
    (overview,) = found["report"]
    assert (overview["date"], overview["base"]) == ("2008-11-20", "USD")
    assert {x["by"] for x in found["contributions"]} == {"asset", "group", "currency"}
    assert {x["since"] for x in found["change"]} == {"2008-11-19"}
    stresses = {x["scenario"]: x["money"] for x in found["stresses"]}
    day = books.profits(book.returns.to_numpy()).sum(axis=1)
    assert stresses[
        f"The worst past day, to {book.returns.index[day.argmin()].date()}"
    ] == pytest.approx(-day.min())
    manual = MANUAL.read_text(encoding="utf-8")
    for name, rows in found.items():
        (line,) = re.findall(rf"^\| `{name}` \|.*", manual, re.M)
        if rows and name not in ("estimates", "backtest", "risk"):
            assert not [x for x in rows[0] if f"`{x.removesuffix('_mcse')}`" not in line]
    page = words(tmp_path / "prices-risk.html")
    for text in (
        "Risk of a book of 3 holdings",
        "What changed",
        "Every asset falls 10%",
        "EUR rises 5%",
    ):
        assert text in page
    assert "The estimated mean return is left out" in page
    assert json.loads(run(*command))["change"] == found["change"]


def test_weights_and_a_value_are_revalued_exactly(run, tmp_path):
    y = books.book().returns
    vz.save(vz.fit_ml(books.constant(y, 3 * books.SD)), "fit.nc")
    asked = "--weights=sp500=1,wti=-1", "--value", "1e7", "--periods", "0", "--seed", "1", "--json"
    row = losses(run("report", "fit.nc", *asked)).loc["Value at risk", 10]
    simple = np.expm1(3 * books.normal_sums(10) / 100)
    wanted = books.tail_of(1e7 * (simple[:, 0] - simple[:, 2]), 0.99)[0]
    assert row["money"] == pytest.approx(wanted, abs=5 * row["money_mcse"])
    assert f"{row['money'] / 1e5:.2f}% or" in words(tmp_path / "fit.html")


def test_a_stress_prints_what_the_book_gives(run, files):
    vz.save(fit := vz.fit_ml(books.constant(books.book().returns)), "fit.nc")
    found = json.loads(
        run("stress", "fit.nc", *FILES, "--shock", "sp500=-10%", "--seed", "1", "--json")
    )
    wanted = books.book().stress(fit, {"sp500": -10}, random_seed=1)
    figures = {x["figure"]: x["money"] for x in found["stress"]}
    for name in ("profit", "value_at_risk_after"):
        assert figures[name] == pytest.approx(wanted[name].item())


def test_update_saves_in_place_and_keeps_the_earlier_fit(run, files, tmp_path):
    run("fit", "prices.csv", "--column", "wti", "--end", "2008-11-10", "--ml", "-o", "fit.nc")
    earlier = (tmp_path / "fit.nc").read_bytes()
    (row,) = json.loads(run("update", "fit.nc", "prices.csv", "--json"))["update"]
    assert row == {"from": "2008-11-10", "to": "2008-11-20", "how": "refitted"}
    assert vz.load("fit.nc").loglik == pytest.approx(
        vz.fit_ml(vz.garch(books.book().returns["wti"])).loglik
    )
    assert (
        json.loads(run("update", "fit.nc", "prices.csv", "--json"))["update"][0]["how"]
        == "unchanged"
    )
    assert (tmp_path / "fit-previous.nc").read_bytes() == earlier


def test_strict_fails_on_a_failed_check_or_stale_data_and_still_prints(run, tmp_path, capsys):
    vz.datasets.sp500("2016", "2018", prices=True).to_csv("p.csv")
    good = (
        "risk",
        "p.csv",
        "-m",
        "gjr-garch:dist=skew-t",
        "--periods",
        "0",
        "--seed",
        "1",
        "--strict",
    )
    run(*good, "--fit", "fit.nc", "--end", "2019-01-02")
    assert "Failed: The data end on 2018-12-31." in run(
        *good, "--fit", "fit.nc", "--end", "2019-01-04", status=3
    )
    run(*good, "--fit", "fit.nc", "--dayfirst", "--end", "01/02/2019", status=3)
    vz.save(vz.fit_ml(vz.arch(vz.datasets.sp500("2016", "2018"))), "poor.nc")
    failed = run("report", "poor.nc", "--periods", "0", "--strict", "--max-age", "99999", status=3)
    assert "Failed: Fit to the past" in failed
    assert (tmp_path / "poor.html").exists()


def test_one_assets_zeros_cost_no_other_its_days(run, files):
    levels = books.LEVELS.copy()
    levels.iloc[::8, 2] = np.nan
    files(levels.ffill()[1:])
    run("fit", "prices.csv", "-m", "ccc:variance=garch", "--ml")
    assert "--mask-zeros" in run.notes
    assert "--drop-zeros" not in run.notes
    run("fit", "prices.csv", "-m", "ccc:variance=garch", "--ml", "--mask-zeros", "-o", "fit.nc")
    assert "exactly zero" not in run.notes
    assert vz.load("fit.nc")._specification.data.sizes["time"] == len(levels) - 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("risk prices.csv --positions book.csv", "--base"),
        ("risk prices.csv --positions book.csv --base USD", "Give --fx a column EURUSD"),
        ("risk prices.csv --fx fx.csv", "Give --positions"),
        (f"risk {' '.join(FILES)} --value 5", "Leave out --weights, --value and --unit"),
        (f"risk {' '.join(FILES)} --fit book.csv", "the file being read"),
        (f"risk {' '.join(FILES)} --method guess", "Unknown method 'guess'"),
        (f"stress fit.nc {' '.join(FILES)} --shock sp500", "sp500=-10"),
    ],
)
def test_a_wrong_command_is_refused(run, files, arguments, message):
    assert message in run(*arguments.split(), status=1)


def test_yesterdays_book_outlives_a_late_price_a_split_and_an_update(run, tmp_path):
    closes = (
        vz.datasets.sp500("2016", "2017-06", prices=True).to_frame().assign(other=lambda x: x**0.5)
    )
    options = "--positions", "book.csv", "-m", "garch:dist=t", "--periods", "0", "--seed", "1"

    def morning(prices, holding):
        prices.to_csv("p.csv")
        (tmp_path / "book.csv").write_text(f"asset,shares\n{holding}\n", encoding="utf-8")
        found = json.loads(run("risk", "p.csv", *options, "--fit", "fit.nc", "--json"))
        steps = pd.DataFrame(found.get("change", []), columns=["step", "money"])
        return found["risk"][0]["money"], steps.groupby("step")["money"].first()

    yesterday, _ = morning(closes[:-5], "sp500,100")
    closes.iloc[-6] *= 1.01
    _, steps = morning(closes[:-4], "sp500,100")
    assert steps["positions"] == 0
    assert steps["previous"] == pytest.approx(yesterday, rel=0.02)
    assert morning(closes[:-3] / 2, "sp500,200")[1]["positions"] == pytest.approx(0, abs=1e-6)
    (closes[:-2] / 2).to_csv("p.csv")
    run("update", "fit.nc", "p.csv")
    assert morning(closes[:-1] / 2, "sp500,200")[1]["positions"] == pytest.approx(0, abs=1e-6)
    assert "Use volzoo risk" in run("report", "fit.nc", status=1)
    morning(closes, "other,5")
    assert "fitted anew" in run.notes


class _KilledError(BaseException):
    pass


def _killed_at_its_rename(monkeypatch, run, command, name):
    """End the run when the new file is whole, and has yet to take this name."""
    rename = Path.replace

    def replace(path, target):
        if target.name == name:
            raise _KilledError
        return rename(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", replace)
        with pytest.raises(_KilledError):
            run(*command)


@pytest.mark.slow
@pytest.mark.filterwarnings("default::volzoo.ConvergenceWarning")
def test_a_month_of_mornings_loses_nothing(run, files, monkeypatch, capsys):
    levels, last = books.LEVELS[:"2008-08"].copy(), None
    options = "-m", "dcc:dist=t", "--method", "two-step", "--cores", "1", "--periods", "0"
    command = "risk", *FILES, *options, "--fit", "fit.nc", "--seed", "1", "--json"
    for number, day in enumerate(levels.loc["2008-08"].index):
        if number == 5:
            continue
        if number == 9:
            levels.loc["2008-08-04", "wti"] *= 1.02
        files(levels[:day])
        if killed := {12: "prices-risk.html", 14: "fit-previous.nc", 16: "fit.nc"}.get(number):
            _killed_at_its_rename(monkeypatch, run, command, killed)
            capsys.readouterr()
        found = json.loads(run(*command))
        assert ("The past was revised" in str(found["warnings"])) == (number == 9)
        returns = books.book(levels=levels[:day]).returns
        np.testing.assert_allclose(vz.load("fit.nc")["observed_data"]["y"], returns, atol=1e-9)
        steps = pd.DataFrame(found.get("change", []))
        if last is not None:
            assert set(steps["since"]) == {last["report"][0]["date"]}
            yesterday = steps.loc[steps["step"] == "previous", "money"]
            np.testing.assert_allclose(yesterday, [x["money"] for x in last["risk"]], rtol=0.025)
        last = found
    fresh = losses(run("risk", *FILES, *options, "--seed", "2", "--json"))
    np.testing.assert_allclose([x["money"] for x in last["risk"]], fresh["money"], rtol=0.04)
