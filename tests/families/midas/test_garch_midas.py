import numpy as np
import pandas as pd
import pytest

import volzoo as vz
from tests.helpers import at

Y = vz.datasets.sp500("2015", "2017")
OIL = vz.datasets.wti()
MONTHLY, WEEKLY = OIL.resample("MS").std().rename("risk"), OIL.resample("W-FRI").sum().rename("oil")
PARAMS = {"mu": 0.05, "alpha": 0.03, "gamma": 0.15, "beta": 0.8, "m": -1.0, "theta": 0.3, "w2": 2.5}


def test_mfgarchs_value_and_maximum(reference):
    table = reference("mfgarch_macro.csv", dated=True)
    y, x = table["return"], table.groupby(pd.to_datetime(table["year_week"]))["nfci"].first()
    values = [0.029113, 0.016850, 0.114817, 0.901877, -0.101242, 0.251854, 2.891776]
    params = dict(zip(PARAMS, values, strict=True))
    with pytest.warns(vz.DataWarning, match="first 253 observations .* from 1972-01-03"):
        long_run = vz.variance_components(at(vz.garch_midas(y, x, 52), params))[:, 0]
    assert len(long_run) == 11_685
    model = vz.garch_midas(y[253:], x, 52, initial_variance=long_run[0].item() * y.var())
    assert vz.loglik(model, params).sum() == pytest.approx(-15102.811, abs=0.01)
    assert -15102.811 - 0.01 < vz.fit_ml(model).loglik < -15102.811 + 0.2


def test_two_drivers_equal_a_plain_loop():
    params = PARAMS | {"theta": {"oil": -0.05, "risk": 0.3}, "w2": {"oil": 1.0, "risk": 2.5}}
    logs = np.full(len(Y), params["m"])
    for name, x, frequency, size in (("risk", MONTHLY, "M", 6), ("oil", WEEKLY, "W-FRI", 10)):
        weights = (1 - np.arange(1, size + 1) / (size + 1)) ** (params["w2"][name] - 1)
        for k, weight in enumerate(weights / weights.sum(), 1):
            past = x.to_period(frequency)[Y.index.to_period(frequency) - k].to_numpy()
            logs += params["theta"][name] * weight * past
    g, expected = 2.0 / np.exp(logs[0]), []
    for e, tau in zip(Y - 0.05, np.exp(logs), strict=True):
        expected.append(-0.5 * (np.log(2 * np.pi * g * tau) + e**2 / (g * tau)))
        g = 1 - 0.03 - 0.075 - 0.8 + (0.03 + 0.15 * (e < 0)) * e**2 / tau + 0.8 * g
    for x in ({"risk": MONTHLY, "oil": WEEKLY}, pd.concat([WEEKLY, MONTHLY], axis=1, sort=True)):
        model = vz.garch_midas(Y, x, {"oil": 10, "risk": 6}, initial_variance=2.0)
        np.testing.assert_allclose(vz.loglik(model, params), expected)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda x: x.to_period("M"),
        lambda x: x.set_axis(x.index + pd.offsets.MonthEnd()),
        lambda x: x.set_axis(x.index + pd.offsets.BMonthEnd()),
        lambda x: x.set_axis(x.index + pd.Timedelta(days=14)),
        lambda x: x.tz_localize("Asia/Tokyo")[::-1],
        lambda x: x.set_axis(x.index.strftime("%Y-%m-%d")),
    ],
)
def test_a_month_is_known_from_the_day_after_it_however_it_is_labelled(relabel):
    days = pd.to_datetime(["2016-02-01 00:00", "2016-02-29 16:00", "2016-03-01 00:00"])
    for dates in (days, days.tz_localize("America/New_York")):
        found = vz.midas_lags(relabel(MONTHLY), dates, 1).iloc[:, 0]
        assert found.tolist() == MONTHLY[["2016-01-01", "2016-01-01", "2016-02-01"]].tolist()


@pytest.mark.parametrize("days", [-5, -4, 0, 1])
def test_a_week_is_never_known_before_its_friday_has_passed(days):
    x = WEEKLY.set_axis(WEEKLY.index + pd.Timedelta(days=days))
    found = vz.midas_lags(x, pd.to_datetime(["2016-03-07", "2016-03-11", "2016-03-14"]), 1)
    assert found.iloc[:, 0].tolist() == WEEKLY[["2016-03-04", "2016-03-04", "2016-03-11"]].tolist()


@pytest.mark.parametrize("origin", ["2017-06-15", "2017-06-30"])
def test_a_forecast_is_the_filters_next_step_and_sees_no_later_value(origin):
    expected = vz.volatility(at(vz.garch_midas(Y, MONTHLY, initial_variance=1.0), PARAMS)) ** 2
    changed = MONTHLY.mask(MONTHLY.index + pd.offsets.MonthEnd() > origin, 99.0)
    whole, early = (
        at(vz.garch_midas(Y[:end], changed, initial_variance=1.0), PARAMS)
        for end in (origin, "2017-04-10")
    )
    new = Y["2017-04-11":origin]
    for paths in (vz.forecast(whole, 40), vz.forecast(early, 40, new, future={"x": changed})):
        assert paths["expected_variance"][0] == pytest.approx(expected[len(Y[:origin])].item())
        assert np.ptp(paths["long_run"].values) == 0
        np.testing.assert_allclose(paths["long_run"] * paths["short_run"], paths["variance"])


@pytest.mark.parametrize(
    ("y", "x", "message"),
    [
        (Y, MONTHLY[:"2017-08"], "lacks some of the periods before 2017-10-02"),
        (Y, MONTHLY.drop(pd.Timestamp("2016-05-01")), "fails after 2016-04-01"),
        (Y, MONTHLY.reindex(OIL.index, method="ffill"), "repeats each value"),
        (Y, MONTHLY["2018":], "enough days"),
        (Y, MONTHLY.to_numpy(), "labelled by dates"),
        (Y.to_numpy(), MONTHLY, "labelled by dates"),
        (Y, MONTHLY * 0 + 1, "constant"),
    ],
    ids=range(7),
)
def test_what_cannot_be_matched_is_refused(y, x, message):
    with pytest.raises(vz.InputError, match=message):
        vz.garch_midas(y, x)


def test_new_data_need_the_drivers_of_their_own_days():
    fit = at(vz.garch_midas(Y[:"2017-03"], MONTHLY), PARAMS)
    for future, message in (
        (None, "brought up to date"),
        ({"x": MONTHLY[:"2017-03"]}, "lacks some"),
        ({"x": WEEKLY}, "has 'oil'"),
    ):
        with pytest.raises(vz.InputError, match=message):
            vz.forecast(fit, 1, Y["2017-04":], future=future)
