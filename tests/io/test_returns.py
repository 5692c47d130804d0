import numpy as np
import pandas as pd
import pytest

import volzoo as vz

DATES = pd.date_range("2024-01-01", periods=4)
GAPPED = pd.DataFrame({"a": [1, 2, 4, 8], "b": [1, np.nan, 3, 9]}, DATES)


def test_returns_are_dated_by_the_later_price():
    expected = pd.Series(np.log(2), DATES[1:], name="a")
    pd.testing.assert_series_equal(vz.log_returns(GAPPED["a"], percent=False), expected)
    pd.testing.assert_series_equal(vz.log_returns(GAPPED["a"]), 100 * expected)


def test_gaps_are_treated_as_asked_and_reported():
    carried = vz.log_returns(GAPPED, percent=False, gaps="carry")
    np.testing.assert_allclose(np.exp(carried), [[2, 1], [2, 3], [2, 3]])
    assert "carried" in carried.attrs["gaps"]
    with pytest.warns(vz.DataWarning, match="2024-01-02 .* column 'b'.*kept only"):
        common = vz.log_returns(GAPPED, percent=False)
    np.testing.assert_allclose(np.exp(common), [[4, 3], [2, 3]])


@pytest.mark.parametrize(
    ("prices", "message"),
    [
        (pd.Series([1, 2, 0, 3], DATES), "0 at 2024-01-03"),
        (GAPPED["a"][::-1], "not sorted"),
        ([1.0], "needs two"),
    ],
)
def test_bad_prices_are_named(prices, message):
    with pytest.raises(vz.InputError, match=message):
        vz.log_returns(prices)


def test_sp500_window_has_the_published_extremes(returns):
    assert (round(returns.min(), 3), round(returns.max(), 3)) == (-6.896, 4.632)
    with pytest.raises(vz.InputError, match="1999-01-04 to 2018-12-31"):
        vz.datasets.sp500("2030")
