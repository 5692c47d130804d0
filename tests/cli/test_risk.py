"""The risk report, and the options that say what it is about."""

import html
import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import volzoo as vz


def words(path):
    page = re.sub(r"<style>.*</style>|<[^>]*>", " ", path.read_text(encoding="utf-8"), flags=re.S)
    return " ".join(html.unescape(page).split())


def losses(printed):
    table = pd.DataFrame(json.loads(printed)["risk"])
    return table.set_index(["measure", "periods_together"])


def test_a_report_of_independent_normal_days_has_the_closed_forms(run, tmp_path):
    y = vz.datasets.sp500("2017", "2018")
    fixed = {"mu": 0.0, "omega": 4.0, "alpha": 0.0, "beta": 0.0}
    vz.save(vz.fit_ml(vz.garch(y, priors=fixed)), tmp_path / "a.nc")
    table = losses(run("report", "a.nc", "--value", "1e6", "--seed", "1", "--json"))
    z = stats.norm.ppf(0.99)
    for (measure, days), row in table.iterrows():
        exact = 2 * np.sqrt(days) * (z if measure == "Value at risk" else stats.norm.pdf(z) / 0.01)
        assert row["loss"] == pytest.approx(exact, abs=4 * row["mcse"] + 1e-6)
        sd = 0.02 * np.sqrt(days)
        kept = np.exp(sd**2 / 2) * stats.norm.cdf(-z - sd) / 0.01
        kept = np.exp(-z * sd) if measure == "Value at risk" else kept
        assert row["money"] == pytest.approx(1e6 * (1 - kept), abs=4 * row["money_mcse"] + 1e-3)
        assert row["percent"] == pytest.approx(row["money"] / 1e4)
    assert len(table) == 4
    page = words(tmp_path / "a.html")
    assert "Next day 2019-01-01 Value at risk, 99% 4.55% or 45,500" in page
    assert "Next 10 days together 2019-01-01 to 2019-01-14" in page
    assert float(re.search(r"Volatility is now (.*?)% a year", page)[1]) == pytest.approx(
        2 * np.sqrt(252), rel=0.01
    )
    # No day of those years lost 4.65%.
    assert "Basel traffic light: green. The 99% value at risk had 0 breaches in 250" in page


def test_risk_takes_a_file_to_a_page_that_starts_with_the_answer(run, tmp_path):
    vz.datasets.sp500("2017", "2018", prices=True).rename("Close").to_csv(tmp_path / "SPX.csv")
    models = ("-m", "garch", "-m", "gjr-garch:dist=t")
    table = losses(run("risk", "SPX.csv", *models, "--periods", "100", "--seed", "1", "--json"))
    page = words(tmp_path / "SPX-risk.html")
    ten_days = table.loc["Value at risk", 10]
    assert ten_days["lower"] < ten_days["loss"] < ten_days["upper"]
    assert ten_days["loss"] > 2.5 * table.loc[("Value at risk", 1), "loss"]
    order = [
        "Risk of SPX",
        "501 log returns, one for each day, from 2017-01-04 to 2018-12-31",
        "The model is gjr-garch:dist=t",
        f"{ten_days['percent']:.2f}%",
        "long-run level",
        "Half of a shock",
        "Outlook",
        "Kupiec",
        "RiskMetrics",
        "ess_bulk",
    ]
    places = [page.index(x) for x in order]
    assert places == sorted(places)


@pytest.mark.slow
def test_weights_are_matched_by_name_in_every_command(run, panel, tmp_path):
    panel.to_csv(tmp_path / "r.csv")
    vz.save(fit := vz.fit_ml(vz.ccc(panel)), tmp_path / "a.nc")
    weights, flag = {"sp500": 0.7, "nasdaq": 0.0, "wti": -0.3}, "--weights=wti=-0.3,sp500=0.7"
    exact = vz.value_at_risk(vz.forecast(fit), 0.99, weights=weights).item()

    table = losses(run("report", "a.nc", flag, "--periods", "0", "--json"))
    assert table.loc[("Value at risk", 1), "loss"] == pytest.approx(exact)
    page = words(tmp_path / "a.html")
    assert "The weights are sp500 0.7, wti -0.3." in page
    assert "What makes up the risk" in page
    assert "Backtest: not made. It was not asked for." in page

    row, *_ = json.loads(run("forecast", "a.nc", flag, "--level", "0.99", "--json"))["forecast"]
    assert row["var_99"] == pytest.approx(exact)

    backtest = ("backtest", "r.csv", "--returns", "-m", "ccc", "--ml", "--periods", "50", "--json")
    own = vz.backtest({"ccc": vz.ccc(panel)}, 50, method="ml", refit_every=50, weights=weights)
    printed = json.loads(run(*backtest, flag))["scores"][0]["qlike"]
    assert printed == pytest.approx(own.summary()["qlike"].item())
    run(*backtest)
    assert "equal weights in the 3 assets" in run.notes


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("risk sp500 --level 0.01", "Give --level 0.99"),
        ("risk sp500 --value -1", "--value"),
        ("risk sp500 --dist t", "Give --model with --dist"),
        ("risk r.csv --returns --value 100", "Give --unit percent or --unit decimal"),
        ("risk r.csv --returns --weights 1,2", "has 2 numbers"),
        ("risk r.csv --returns --weights gold=1", "Unknown asset in --weights 'gold'"),
        ("describe bare.csv --start 2010", "a dated file"),
    ],
)
def test_a_wrong_question_is_refused_before_any_fit(run, panel, tmp_path, arguments, message):
    panel.to_csv(tmp_path / "r.csv")
    np.savetxt(tmp_path / "bare.csv", vz.datasets.sp500(prices=True))
    assert message in run(*arguments.split(), status=1)


@pytest.mark.parametrize(
    ("flags", "first"), [((), "2 January 2018"), (("--dayfirst",), "1 February 2018")]
)
def test_an_ambiguous_start_says_how_it_was_read(run, flags, first):
    table = json.loads(run("inspect", "sp500", "--start", "01/02/2018", *flags, "--json"))
    assert f"was read as {first}" in run.notes
    assert pd.Timestamp(table["series"][0]["first"]) == pd.Timestamp(first)


def test_inspect_finds_a_gap_a_stale_run_and_a_split(run, tmp_path):
    prices = vz.datasets.sp500("2017", "2017", prices=True).rename("Close")
    prices["2017-03-01":"2017-03-20"] = prices["2017-03-01"]
    prices["2017-10-02":] /= 2
    prices.drop(prices["2017-06"].index)[::-1].to_csv(tmp_path / "p.csv", sep=";", decimal=",")
    found = json.loads(run("inspect", "p.csv", "--json"))
    reading = {x["what"]: x["found"] for x in found["reading"]}
    assert (reading["separator"], reading["decimal mark"]) == (";", ",")
    assert reading["order"].startswith("newest first")
    findings = " ".join(x["finding"] for x in found["findings"])
    assert all(x in findings for x in ("2017-05-31 to 2017-07-03", "stale", "2017-10-02"))


def test_warnings_name_their_model_and_advise_flags_that_work(run, returns, tmp_path):
    returns[:400].where(np.arange(400) % 10 > 0, 0.0).to_csv(tmp_path / "r.csv")
    command = ("compare", "r.csv", "--returns", "-m", "garch", "-m", "arch", "--draws", "30")
    run(*command, "--seed", "1")
    warned = [x for x in run.notes.splitlines() if x.startswith("Warning")]
    assert {x.split(": ")[1] for x in warned} == {"garch", "arch"}
    advised = set(re.findall(r"--[a-z-]+", " ".join(warned)))
    assert {"--drop-zeros", "--draws"} <= advised
    manual = run("compare", "--help")
    assert all(x in manual for x in advised)
    run(*command, "--drop-zeros")
    assert "exactly zero" not in run.notes


def test_a_report_doubts_a_series_that_is_not_returns(run, tmp_path):
    run("fit", "lynx", "-m", "garch:ar=2", "--ml", "-o", "a.nc")
    run("report", "a.nc", "--periods", "0")
    assert "do not look like returns" in run.notes
    assert "do not look like returns" in words(tmp_path / "a.html")


def test_a_half_life_is_not_given_beyond_the_samples_length(run, returns, tmp_path):
    vz.save(vz.fit_ml(vz.garch(returns[:300], priors={"alpha": 0.1, "beta": 0.8999})), "a.nc")
    run("report", "a.nc", "--periods", "0")
    assert "fades in more than 300 days" in run.notes
    assert "do not look like returns" not in run.notes


def test_the_drift_is_left_out_on_request_and_the_warning_names_the_flag(run, tmp_path):
    constant = {"mu": 0.2, "omega": 1.0, "alpha": 0.0, "beta": 0.0}
    vz.save(vz.fit_ml(vz.garch(vz.datasets.sp500("2017", "2018"), priors=constant)), "fit.nc")
    asked = ["fit.nc", "--horizon", "25", "--seed", "1", "--json"]
    run("forecast", *asked, "--cumulative")
    assert "forecast with --no-drift" in run.notes
    first = json.loads(run("forecast", *asked, "--no-drift"))["forecast"][0]
    assert first["var_99"] == pytest.approx(stats.norm.ppf(0.99))
    day, month = json.loads(run("report", *asked, "--no-drift"))["risk"][:2]
    assert day["loss"] == pytest.approx(stats.norm.ppf(0.99))
    assert abs(month["loss"] - 5 * stats.norm.ppf(0.99)) <= 4 * month["mcse"] + 1e-8
    assert "The estimated mean return is left out." in (tmp_path / "fit.html").read_text("utf-8")
