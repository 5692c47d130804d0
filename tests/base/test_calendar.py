import numpy as np
import pandas as pd
import pytest

import volzoo as vz
from volzoo.base.calendar import coming_dates
from volzoo.forecasting.risk_tests import traffic_light

SUNDAY_TO_THURSDAY = pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu")


@pytest.mark.parametrize(
    "step", ["B", "D", "W-FRI", "ME", "BME", "MS", "QE", "YS", "h", "bh", SUNDAY_TO_THURSDAY]
)
def test_the_coming_dates_continue_a_regular_calendar(step):
    dates = pd.date_range("1990-01-01", periods=112, freq=step)
    assert list(coming_dates(pd.DatetimeIndex(dates[:100].values), 12)) == list(dates[100:])


def test_a_forecast_has_dates_only_if_its_series_has(returns):
    paths = vz.forecast(vz.fit_ml(vz.garch(returns)), 2)
    assert list(paths["date"].dt.strftime("%F").values) == ["2017-06-05", "2017-06-06"]
    assert "date" in vz.value_at_risk(paths).coords
    assert "date" not in vz.forecast(vz.fit_ml(vz.garch(np.asarray(returns))), 2).coords


def test_the_traffic_light_has_basels_zones():
    zones = [traffic_light(x, 250) for x in range(12)]
    assert zones == ["green"] * 5 + ["yellow"] * 5 + ["red"] * 2
