"""A book's money, against plain revaluations and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import volzoo as vz
from tests.risk import books
from tests.risk.books import (
    COVARIANCE,
    EURO,
    LEVELS,
    PRICES,
    SHARES,
    assert_near,
    constant,
    normal_sums,
    profits,
    tail_of,
)
from tests.zoo import KINDS, simulated, truth_on

BOOK = books.book(groups={"sp500": "stocks", "nasdaq": "stocks"})
MEASURES = "value_at_risk", "expected_shortfall"


@pytest.fixture(scope="module")
def fit():
    return vz.fit_ml(constant(BOOK.returns, mu=0.3))


def test_holdings_are_valued_in_the_base_currency():
    np.testing.assert_allclose(BOOK.holdings["value"], books.worth(np.zeros(4)))
    assert list(BOOK.returns) == ["sp500", "nasdaq", "wti", "EUR"]
    np.testing.assert_allclose(BOOK.returns, 100 * np.log(LEVELS).diff()[1:])
    again = vz.Book(
        LEVELS, values=BOOK.holdings["value"][::-1], currency={"nasdaq": "EUR"}, base="USD"
    )
    assert again.holdings["shares"].to_dict() == pytest.approx(SHARES)


@pytest.mark.parametrize(
    "fx",
    [
        EURO,
        EURO.rename("USD"),
        {"EUR": EURO},
        EURO.to_frame("eur/usd"),
        (1 / EURO).to_frame("USDEUR"),
        (1 / EURO).to_frame("EUR=X"),
    ],
)
def test_a_rate_is_read_by_its_heading(fx):
    found = books.book(levels=LEVELS.drop(columns="EURUSD"), fx=fx)
    pd.testing.assert_frame_equal(found.returns, BOOK.returns)


def test_a_rate_that_is_upside_down_is_noticed():
    with pytest.warns(vz.DataWarning, match="one USD costs about 1.25.* upside down"):
        vz.Book(PRICES, SHARES, currency="USD", base="EUR", fx=EURO.to_frame("USD"))


@pytest.mark.parametrize("drift", [False, True])
def test_risk_and_its_parts_are_those_of_a_plain_revaluation(fit, drift):
    found = BOOK.risk(fit, 0.975, [1, 10], drift=drift, random_seed=1)
    for days in (1, 10):
        own, parts = found.sel(horizon=days), profits(normal_sums(days) + 0.3 * days * drift)
        whole = parts.sum(axis=1)
        bound, shortfall = tail_of(whole, 0.975)
        assert_near(own, "value_at_risk", bound)
        assert_near(own, "expected_shortfall", shortfall)
        in_tail = -parts[whole <= -bound].mean(axis=0)
        assert_near(own, "expected_shortfall_by_asset", in_tail)
        assert_near(own, "expected_shortfall_by_group", [in_tail[:2].sum(), in_tail[2]])
        assert_near(own, "expected_shortfall_by_currency", [in_tail[::2].sum(), in_tail[1]])
        assert_near(own, "value_at_risk_by_asset", -parts[np.abs(whole / bound + 1) < 0.05].mean(0))
    for name in MEASURES:
        np.testing.assert_allclose(found[f"{name}_by_asset"].sum("asset"), found[name])
    assert found["group"].values.tolist() == ["stocks", "other"]


def test_the_reported_error_is_the_spread_between_seeds(fit):
    runs = [BOOK.risk(fit, 0.975, paths=8000, random_seed=seed) for seed in range(30)]
    for name in (*MEASURES, "value_at_risk_by_asset", "expected_shortfall_by_currency"):
        values, errors = (np.array([x[k] for x in runs]) for k in (name, f"{name}_mcse"))
        np.testing.assert_allclose(values.std(axis=0) / errors.mean(axis=0), 1, atol=0.45)


def _one_asset(sd, **keywords):
    fixed = {"mu": 0.0, "omega": sd**2, "alpha": 0.0, "beta": 0.0} | keywords
    y = vz.log_returns(LEVELS["sp500"])
    return vz.fit_ml(vz.garch(y, dist="t" if keywords else "normal", priors=fixed))


def test_a_long_cannot_lose_more_than_it_is_worth():
    found = vz.Book(LEVELS["sp500"], values=1e7).risk(_one_asset(20.0), 0.99, 10, random_seed=1)
    sd, z = 0.2 * 10**0.5, stats.norm.ppf(0.01)
    assert_near(found, "value_at_risk", -1e7 * np.expm1(sd * z))
    assert_near(
        found, "expected_shortfall", 1e7 * (1 - np.exp(sd**2 / 2) * stats.norm.cdf(z - sd) / 0.01)
    )


@pytest.mark.parametrize("paths", [20_000, 1_000_000])
def test_a_shorts_shortfall_is_the_integral_up_to_the_cap(paths):
    law, short = stats.t(3, scale=0.3 / 3**0.5), vz.Book(LEVELS["sp500"], values=-1.0, cap=5)
    with pytest.warns(vz.ApproximationWarning, match="rests on that convention"):
        found = short.risk(_one_asset(30.0, nu=3.0), 0.975, paths=paths, random_seed=1)
    inside = law.expect(np.expm1, lb=law.isf(0.025), ub=np.log(5))
    assert_near(found, "expected_shortfall", (inside + 4 * law.sf(np.log(5))) / 0.025)
    assert_near(found, "value_at_risk", np.expm1(law.isf(0.025)))


def test_an_option_is_valued_by_its_payoff(fit):
    def put(price):
        return np.maximum(700 - price, 0)

    shares = SHARES | {"put": 10_000, "EUR": 1e6, "USD": 5e5}
    found = books.book(shares, payoffs={"put": ("sp500", put)}).risk(fit, horizon=10, random_seed=1)
    sums, last = normal_sums(10), LEVELS.iloc[-1]
    protection = 10_000 * put(last["sp500"] * np.exp(sums[:, 0] / 100))
    cash = 1e6 * last["EURUSD"] * np.expm1(sums[:, 3] / 100)
    wanted = tail_of(profits(sums).sum(axis=1) + protection + cash, 0.99)
    for name, value in zip(MEASURES, wanted, strict=True):
        assert_near(found, name, value)


def test_a_fit_is_matched_by_label_and_in_any_unit(fit):
    wanted, order = BOOK.risk(fit, random_seed=1), [3, 1, 0, 2]
    y = BOOK.returns.iloc[:, order] / 100
    other = constant(y, books.SD[order] / 100, books.CORRELATION[np.ix_(order, order)])
    assert_near(
        BOOK.risk(vz.fit_ml(other), random_seed=2),
        "value_at_risk",
        wanted["value_at_risk"].item(),
        6,
    )
    part = vz.Book(LEVELS, {"wti": 1.0}).risk(fit, random_seed=1)
    assert_near(
        part, "value_at_risk", -LEVELS["wti"].iloc[-1] * np.expm1(0.05 * stats.norm.ppf(0.01))
    )


def test_an_earlier_fit_is_filtered_to_the_books_date():
    book = vz.Book(LEVELS["sp500"], values=100)
    earlier = vz.fit_ml(vz.garch(book.returns[:"2008-08"], mean="zero"))
    exact = vz.value_at_risk(vz.forecast(earlier, new_data=book.returns)).item()
    assert_near(book.risk(earlier, random_seed=1), "value_at_risk", -100 * np.expm1(-exact / 100))


def test_a_fit_of_other_data_is_refused_or_warned_of(fit):
    with pytest.raises(vz.InputError, match="runs to 2008-11-20, and the prices to 2008-10-31"):
        BOOK.as_of("2008-10").risk(fit)
    with pytest.raises(vz.InputError, match="not the book's log returns of 'sp500'"):
        vz.Book(LEVELS["sp500"], 1).risk(vz.fit_ml(vz.garch(BOOK.returns["nasdaq"])))
    with pytest.raises(vz.InputError, match="The model lacks 'gold'"):
        vz.Book(LEVELS.assign(gold=LEVELS["wti"] ** 2), {"gold": 1}).risk(fit)
    revised = LEVELS.copy()
    revised.iloc[-1, 0] *= 1.05
    with pytest.warns(vz.DataWarning, match="differ from the book's returns in 1 row.*2008-11-20"):
        books.book(levels=revised).risk(fit, paths=2000)


def test_a_closed_holding_is_valued_at_its_last_price_and_catches_up():
    levels = LEVELS.copy()
    levels.iloc[-1, 1] = np.nan
    book = books.book({"sp500": 0, "nasdaq": 1, "wti": 0}, levels)
    assert book.holdings.loc["nasdaq", "priced"] == LEVELS.index[-2]
    found = book.risk(vz.fit_ml(constant(book.returns)), random_seed=1)
    seen = [0, 2, 3]
    slopes = np.linalg.solve(COVARIANCE[np.ix_(seen, seen)], COVARIANCE[seen, 1])
    unseen = COVARIANCE[1, 1] - slopes @ COVARIANCE[seen, 1]
    sd = np.sqrt(unseen + COVARIANCE[1::2, 1::2].sum())
    quantile = stats.norm.ppf(0.01, slopes @ book.returns.iloc[-1, seen], sd)
    assert_near(found, "value_at_risk", -book.value * np.expm1(quantile / 100))


def test_each_trade_has_the_risk_of_the_book_that_it_makes(fit):
    trades = pd.DataFrame({"nasdaq": [-500, np.nan], "wti": [0, -30_000]}, ["hedge", "sell oil"])
    found = BOOK.trade_effects(fit, trades, horizon=5, random_seed=1)
    now = BOOK.risk(fit, horizon=5, random_seed=1)
    for trade, shares in {"hedge": {"nasdaq": -4500}, "sell oil": {"wti": 0}}.items():
        after = books.book(SHARES | shares).risk(fit, horizon=5, random_seed=1)
        for name in MEASURES:
            own = found.sel(trade=trade)
            assert own[name].item() == pytest.approx(after[name].item())
            assert own[f"{name}_change"].item() == pytest.approx((after - now)[name].item())
    in_money = {"wti": -BOOK.holdings["value"]["wti"]}
    again = BOOK.trade_effects(fit, values=in_money, horizon=5, random_seed=1)
    assert again["value_at_risk"].item() == pytest.approx(found["value_at_risk"][1].item())


def test_a_change_is_split_as_models_with_one_change_at_a_time_split_it(fit):
    earlier = books.book(shares := SHARES | {"wti": 20_000}).as_of("2008-10-31")
    sd, correlation = books.SD * [0.6, 0.7, 1.0, 0.5], (books.CORRELATION + np.eye(4)) / 2
    before = vz.fit_ml(constant(earlier.returns, sd, correlation))
    found = BOOK.risk_change(fit, before, earlier, level=0.975, random_seed=1)
    then, old = LEVELS.loc["2008-10-31"], normal_sums(1, correlation * np.outer(sd, sd))
    stages = [
        profits(old, shares=shares, levels=then),
        profits(old, shares=shares),
        profits(old * books.SD / sd, shares=shares),
        profits(normal_sums(1), shares=shares),
        profits(normal_sums(1)),
    ]
    for name, x in zip(
        MEASURES, np.transpose([tail_of(x.sum(1), 0.975) for x in stages]), strict=True
    ):
        assert_near(found, name, [x[0], *np.roll(np.diff(x), 1), x[-1]])
    assert found["value_at_risk"][-1] == BOOK.risk(fit, 0.975, random_seed=1)["value_at_risk"]


def test_a_holding_that_is_gone_or_new_is_a_change_of_positions():
    old, new = (
        vz.Book(LEVELS, dict.fromkeys(x, 1.0)) for x in (["sp500", "wti"], ["nasdaq", "wti"])
    )
    fits = [vz.fit_ml(constant(x.returns, np.ones(2), np.eye(2))) for x in (new, old)]
    steps = new.risk_change(*fits, old, random_seed=1)["value_at_risk"].to_series()
    assert steps["positions"] == pytest.approx(steps["now"] - steps["previous"])


def test_the_drawdown_is_that_of_plain_paths(fit):
    found = BOOK.drawdown(fit, 5, random_seed=1)
    sums = normal_sums(1).reshape(-1, 5, 4).cumsum(axis=1)
    paths = np.pad(profits(sums).sum(axis=-1), ((0, 0), (1, 0)))
    falls = (np.maximum.accumulate(paths, axis=1) - paths).max(axis=1)
    assert_near(found, "quantiles", np.quantile(falls, found["probability"]), 5.5)
    assert_near(found, "expected", falls.mean(), 5.5)


def test_a_replay_and_the_worst_year_are_plain_revaluations():
    logs = 100 * np.log(LEVELS)
    found = BOOK.replay("2008-09-12", "2008-10-10")
    moves = (logs.loc["2008-10-10"] - logs.loc["2008-09-12"]).to_numpy()
    np.testing.assert_allclose(found["profit_by_asset"], profits(moves))
    year = BOOK.worst_year(0.975, 10)
    past = pd.Series(profits(logs.diff(10).to_numpy()).sum(axis=1), logs.index).dropna()
    length = len(past[year["start"].values : year["end"].values])
    assert 245 <= length <= 253

    def shortfall(x):
        shares = np.clip(0.025 * length - np.arange(length), 0, 1)
        return -shares @ np.sort(x) / shares.sum()

    assert year["expected_shortfall"] == pytest.approx(past.rolling(length).apply(shortfall).max())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"shares": None}, "either shares or values"),
        ({"shares": {"sp5000": 1}}, "Did you mean 'sp500'"),
        ({"shares": {"sp500": np.nan}}, "missing for 'sp500'"),
        ({"shares": pd.Series([1, 2], ["wti", "wti"])}, "more than once"),
        ({"currency": {"wti": "JPY"}}, "several currencies"),
        ({"currency": {"wti": "JPY"}, "base": "USD"}, "a column JPYUSD"),
        ({"currency": {"wti": "EUR"}, "base": "USD", "fx": {"EUR": 1.3}}, "history"),
        ({"groups": {"gold": "metal"}}, "unknown asset 'gold'"),
        ({"payoffs": {"wti": 3}}, "a function of the price"),
    ],
)
def test_a_wrong_book_is_refused(keywords, message):
    with pytest.raises(vz.InputError, match=message):
        vz.Book(PRICES, **{"shares": SHARES} | keywords)


def test_a_payoff_for_one_number_is_told_what_to_do(fit):
    book = books.book(payoffs={"wti": lambda price: max(price - 40, 0)})
    with pytest.raises(vz.InputError, match=r"np\.maximum"):
        book.risk(fit)


def test_one_table_may_hold_the_prices_and_the_rates():
    assert books.book(fx=LEVELS).holdings.equals(books.book().holdings)
    with pytest.warns(vz.DataWarning, match="No rate in fx is used"):
        vz.Book(PRICES, SHARES, fx=EURO, base="USD")


def test_a_ticker_that_spells_a_currency_is_an_asset():
    prices = LEVELS.rename(columns={"wti": "COP"}).assign(USDCOP=2000 + LEVELS["sp500"])
    assert vz.Book(prices, {"COP": 1}, currency="USD", base="USD").value == LEVELS["wti"].iloc[-1]


def test_a_months_end_on_a_weekend_has_that_months_last_rate():
    months = PRICES[:"2008-08"].resample("ME").last()
    found = books.book(levels=months, fx=EURO)
    assert found.holdings.loc["nasdaq", "rate"] == EURO["2008-08-29"]
    assert found.returns.notna().all(axis=None)


def test_a_replay_from_a_saturday_starts_at_fridays_close():
    friday, saturday = (
        BOOK.replay(x, "2008-09-15")["profit"] for x in ("2008-09-12", "2008-09-13")
    )
    assert saturday == friday


def test_exchanged_fits_and_unknown_keywords_are_refused(fit):
    earlier = vz.fit_ml(constant(BOOK.returns[:-5]))
    with pytest.raises(vz.InputError, match="previous_fit ends later"):
        BOOK.risk_change(earlier, fit)
    with pytest.raises(vz.InputError, match="random_seed"):
        BOOK.drawdown(fit, seed=1)


def test_a_price_that_halves_on_the_last_day_leaves_two_steps_usable():
    prices = PRICES.loc[:"2007", ["sp500", "nasdaq"]].copy()
    prices.iloc[-1, 0], prices.iloc[50, 1] = prices.iloc[-1, 0] / 2, np.nan
    with pytest.warns(vz.DataWarning):
        book = vz.Book(prices, values=1.0)
    model = vz.dcc(book.returns, dist="t")
    fit = vz.sample(model, 500, "two_step", cores=1, random_seed=1, progressbar=False)
    assert np.abs(fit["posterior"]["correlation"][..., 0, 1]).max() < 0.9999
    assert 0 < book.risk(fit, paths=4000, random_seed=1)["value_at_risk"] < 2


def test_a_dead_feed_is_warned_of():
    prices = LEVELS.copy()
    prices.iloc[-8:, 2] = np.nan
    with pytest.warns(vz.DataWarning, match="last price of 'wti' is up to 8 periods older"):
        books.book(levels=prices)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    "name", [x for x in KINDS if x not in ("har", "realized_garch", "garch_midas")]
)
def test_any_model_of_the_returns_serves(name):
    y = simulated(name, 300)
    prices = pd.concat([0 * y[:1], y.cumsum()]).set_axis(pd.bdate_range("2020", periods=301))
    y, prices = y.set_axis(prices.index[1:]), np.exp(prices / 100)
    book, fit = vz.Book(prices, values=1.0), truth_on(name, y)
    paths = vz.forecast(fit, 3, paths=40_000, random_seed=1)["y"].sum("horizon").values
    wanted = tail_of(np.expm1(paths.reshape(40_000, -1) / 100).sum(axis=1), 0.9)[0]
    assert_near(book.risk(fit, 0.9, 3, drift=True, random_seed=2), "value_at_risk", wanted, 12)
    stressed = book.stress(fit, {book.holdings.index[0]: -3}, random_seed=1)
    assert stressed["profit_by_asset"][0] == pytest.approx(-0.03)
    assert np.isfinite(stressed["value_at_risk_after"])
