"""The risk report in Python."""

import html
import json
import re
import warnings
from functools import partial

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import volzoo as vz
from tests.cli.conftest import run  # noqa: F401
from tests.risk import books
from volzoo.risk import verdicts
from volzoo.risk.position import Position
from volzoo.risk.question import Question
from volzoo.risk.study import Study

RETURNS = vz.datasets.sp500("2017", "2018")
NORMAL = {"mu": 0.0, "omega": 4.0, "alpha": 0.0, "beta": 0.0}


@pytest.fixture(scope="module")
def normal_days():
    return vz.fit_ml(vz.garch(RETURNS, priors=NORMAL))


def test_a_short_position_in_normal_days_has_the_closed_forms(normal_days, tmp_path):
    report = vz.risk_report(
        normal_days, level=0.95, horizon=4, weights=-1, value=100, random_seed=1
    )
    for days, row in report.risk.loc["Value at risk"].iterrows():
        exact = 2 * np.sqrt(days) * stats.norm.ppf(0.95)
        assert row["loss"] == pytest.approx(exact, abs=4 * row["mcse"] + 1e-6)
        assert row["money"] == pytest.approx(100 * np.expm1(row["loss"] / 100))
    assert report.checks["passed"].tolist() == [True, False, False]
    assert report.backtest.forecasts.sizes["time"] == 250
    assert "5% chance of losing more than" in str(report)
    report.save(tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text(encoding="utf-8") == report.html
    assert html.escape(report.html) in report._repr_html_()


def test_the_command_gives_the_functions_figures(run, tmp_path):  # noqa: F811
    RETURNS.to_csv(tmp_path / "r.csv")
    options = ("-m", "garch:dist=t", "--periods", "0", "--seed", "1", "--json")
    printed = json.loads(run("risk", "r.csv", "--returns", *options))["risk"]
    y = vz.read_prices(tmp_path / "r.csv")
    models = {"mine": partial(vz.garch, dist="t")}
    report = vz.risk_report(y, models, periods=0, random_seed=1, progressbar=False)
    assert [row["loss"] for row in printed] == pytest.approx(report.risk["loss"].tolist())
    assert report.model == "mine"
    assert report.checks["passed"].isna().tolist() == [False, False, True]


@pytest.mark.slow
def test_a_portfolio_is_matched_by_label(panel):
    fit, weights = vz.fit_ml(vz.ccc(panel)), {"wti": -0.3, "sp500": 0.7, "nasdaq": 0.0}
    exact = vz.value_at_risk(vz.forecast(fit), weights=weights).item()
    report = vz.risk_report(fit, weights=weights, periods=0)
    assert report.risk.loc[("Value at risk", 1), "loss"] == pytest.approx(exact)


def test_warnings_name_their_model_in_pythons_words():
    y = RETURNS.where(np.arange(len(RETURNS)) % 10 > 0, 0.0)
    with pytest.warns(vz.DataWarning, match="^mine: y is exactly zero") as caught:
        report = vz.risk_report(y, {"mine": vz.garch}, periods=0, random_seed=1, progressbar=False)
    assert report.warnings == [str(x.message) for x in caught]
    assert "y[y != 0]" in report.html
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"level": 0.01}, "Give level=0.99"),
        ({"horizon": 10**6}, "horizon must be"),
        ({"value": -1}, "add weights=-1"),
        ({"value": 1, "data": RETURNS.to_numpy()}, 'Give unit="percent" or unit="decimal"'),
        ({"unit": "decimal"}, "These returns are in percent"),
        ({"weights": 0}, "not all zero"),
        ({"models": {"built": 3}}, "must name factories"),
        ({"data": RETURNS**2 + 0.01, "models": {"har": vz.har}}, "no return"),
    ],
)
def test_a_wrong_question_is_refused_before_any_fit(monkeypatch, keywords, message):
    monkeypatch.setattr(vz, "sample", lambda *_, **__: pytest.fail("It began to fit."))
    with pytest.raises(vz.InputError, match=message):
        vz.risk_report(**{"data": RETURNS} | keywords)


def test_a_few_periods_cannot_pass_a_model():
    fit = vz.fit_ml(vz.garch(vz.datasets.sp500("2015", "2017"), dist="t"))
    checks = vz.risk_report(fit, periods=5).checks
    assert checks["passed"].isna()["Backtest"]
    assert "5 periods are too few" in checks.loc["Backtest"].iloc[-1]


@pytest.mark.parametrize(
    ("breaches", "passed", "finding"),
    [
        (5, True, r"no fault \(overall p-value 0\.\d+\)\. The Basel traffic light is yellow"),
        (12, False, r"breaches of the 99% value at risk find that their number.* is red"),
    ],
)
def test_the_verdict_rests_on_all_levels_and_has_the_light_beside_it(breaches, passed, finding):
    y = np.zeros(250)
    y[10::20], y[10 : 20 * breaches : 20] = -2.0, -3.0
    bounds = (("model", "level", "time"), np.ones((1, 2, 250)) * [[1.6], [2.3]])
    forecasts = xr.Dataset(
        {"y": ("time", y), "value_at_risk": bounds}, {"model": ["m"], "level": [0.95, 0.99]}
    )
    check = verdicts._backtest(Study("m", backtest=vz.Backtest(forecasts, None, None)), 0.95)
    assert check.passed is passed
    assert re.search(finding, check.finding)


def test_a_report_without_the_drift_backtests_without_it():
    constant = {"mu": 0.2, "omega": 1.0, "alpha": 0.0, "beta": 0.0}
    fit = vz.fit_ml(vz.garch(vz.datasets.sp500("2017", "2018"), priors=constant))
    report = vz.risk_report(fit, drift=False, periods=50, random_seed=1)
    tested = report.backtest.forecasts["value_at_risk"].sel(model=report.model, level=0.99)
    np.testing.assert_allclose(tested, stats.norm.ppf(0.99))


def test_warnings_about_a_model_that_is_not_used_are_left_out(recwarn):
    def noisy(y):
        warnings.warn("This model is poor.", UserWarning, stacklevel=1)
        return vz.arch(y)

    models = {"noisy": noisy, "good": partial(vz.gjr_garch, dist="t")}
    report = vz.risk_report(RETURNS, models, periods=0, random_seed=1, progressbar=False)
    assert report.model == "good"
    assert "poor" not in report.html + str(report.warnings) + str([x.message for x in recwarn])


def test_a_volatility_within_the_long_run_levels_range_is_not_called_below_it(monkeypatch, idata):
    position = Position(idata, Question())
    for now, words in ((8.1, "within the range of"), (7.9, "below"), (90.0, "above")):
        levels = {"now": now, "sample": 9.0, "lower": 8.0, "long run": 20.0, "upper": 86.0}
        monkeypatch.setattr(Position, "volatilities", lambda _, x=levels: x)
        assert f"which is {words} its long-run level" in verdicts.volatility(position)


def test_a_books_report_names_its_approximations_and_keeps_its_text_inert():
    name = "<b>oil</b>"
    book = vz.Book(books.LEVELS.rename(columns={"wti": name}), {"sp500": 10, name: -100})
    options = {"method": "two_step", "cores": 1}
    report = vz.risk_report(book, {"ccc": vz.ccc}, periods=0, fit_options=options, random_seed=1)
    named = " ".join(report.tables["approximations"]["approximation"])
    assert "two steps" in named
    assert "10 times" in named
    assert name not in report.html
    assert "R-hat and ESS are within bounds" not in report.html
    wanted = book.risk(report.fit, horizon=10, random_seed=1)["value_at_risk"].item()
    assert report.risk.loc[("Value at risk", 10), "money"] == pytest.approx(wanted)
