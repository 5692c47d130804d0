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


def test_carrying_stops_at_an_assets_last_price():
    prices = pd.concat(
        [x("2018", "2018", prices=True) for x in (vz.datasets.sp500, vz.datasets.nasdaq)], axis=1
    )
    prices.loc["2018-10-01":, "nasdaq"] = np.nan
    with pytest.warns(vz.DataWarning, match="'nasdaq'.* last price at 2018-09-28"):
        returns = vz.log_returns(prices, gaps="carry")
    pd.testing.assert_frame_equal(returns, vz.log_returns(prices[:"2018-09-28"]))
    prices.loc["2018-03", "sp500"] = np.nan
    with pytest.warns(vz.DataWarning, match="lacks 21 prices in a row"):
        vz.log_returns(prices[:"2018-09-28"], gaps="carry")


@pytest.mark.parametrize("load", [vz.datasets.sp500, vz.datasets.wti])
@pytest.mark.parametrize(
    ("rows", "factor", "words"),
    [
        (slice(100, None), 1 / 2, "split of 2 for 1"),
        (slice(100, None), 1 / 7, "split of 7 for 1"),
        (slice(100, None), 2 / 3, "split of 3 for 2"),
        (slice(100, None), 10, "reverse split of 10 for 1"),
        (slice(100, 101), 100, "mistyped by a ratio of 100"),
        (slice(100, 101), 0.1, "mistyped by a ratio of 10"),
    ],
)
def test_splits_and_mistyped_prices_are_named(load, rows, factor, words):
    prices = load("2013", "2013", prices=True)
    prices.iloc[rows] *= factor
    with pytest.warns(
        vz.DataWarning, match=f"on {prices.index[100].date()}, like .*{words}"
    ) as caught:
        vz.log_returns(prices)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error:.*jumps")
@pytest.mark.parametrize(
    ("file", "column", "worst"),
    [("franses_van_dijk.csv", "spcomp", -22.8), ("bitcoin.csv", "close", -46.5)],
)
def test_real_crashes_are_not_splits(reference, file, column, worst):
    assert vz.log_returns(reference(file, dated=True)[column]).min().round(1) == worst


@pytest.mark.filterwarnings("error:.*jumps")
def test_oils_fall_in_1991_is_no_split_of_three_for_two():
    assert vz.datasets.wti()["1991-01-17"] == pytest.approx(-100 * np.log(1.5), abs=0.2)
