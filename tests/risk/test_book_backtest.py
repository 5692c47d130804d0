"""A backtest in money."""

import numpy as np
import pytest

import volzoo as vz
from tests.risk import books
from tests.risk.books import LEVELS, constant, normal_sums, profits, tail_of, worth

QUIET = {"method": "ml", "executor": "serial", "progressbar": False, "random_seed": 1}


@pytest.mark.parametrize("horizon", [1, 3])
def test_outcomes_and_forecasts_are_of_the_shares_at_each_days_prices(horizon):
    book = books.book()
    models = {"model": constant(book.returns, mu=0.4), "past": vz.historical(book.returns, 199)}
    result = vz.backtest(
        models, 12, book=book, horizon=horizon, drift=False, refit_every=5, **QUIET
    )
    values = np.array([worth(np.zeros(4), levels=row).sum() for _, row in LEVELS.iterrows()])
    np.testing.assert_allclose(result.forecasts["y"], (values[horizon:] - values[:-horizon])[-12:])
    for row in (-12, -1):
        found, levels = result.forecasts.sel(level=0.95).isel(time=row), LEVELS.iloc[row - horizon]
        simulated = profits(normal_sums(horizon, count=400_000), levels=levels).sum(axis=1)
        own = found.sel(model="model")
        books.assert_near(own, "value_at_risk", tail_of(simulated, 0.95)[0])
        books.assert_near(own, "expected_shortfall", tail_of(simulated, 0.95)[1])
        assert own["pit"] == pytest.approx((simulated < own["y"].item()).mean(), abs=0.02)
        past = book.returns[: levels.name][-199:]
        scenarios = profits(horizon**0.5 * (past - past.mean()).to_numpy(), levels=levels).sum(
            axis=1
        )
        assert found["value_at_risk"].sel(model="past") == pytest.approx(-np.sort(scenarios)[9])
    assert len(result.risk_tests()) == 4
    assert result.summary()["quantile"].notna().all()


def test_a_closed_holding_adds_nothing_until_it_opens():
    levels = LEVELS.copy()
    levels.iloc[-3, 0] = np.nan
    book = books.book({"sp500": 100, "nasdaq": 0, "wti": 1}, levels)
    found = vz.backtest(constant(book.returns), 4, book=book, **QUIET).forecasts.isel(
        model=0, level=0
    )
    np.testing.assert_allclose(found["y"], (levels.ffill() @ [100, 0, 1, 0]).diff()[-4:])
    before, closed, reopened, _ = found["variance"].values ** 0.5
    assert closed < before / 100
    assert reopened > 1.05 * before


def test_a_folder_tells_two_books_apart(tmp_path):
    found = [
        vz.backtest(constant(x.returns), 2, book=x, folder=tmp_path, **QUIET).forecasts["variance"]
        for x in (books.book(payoffs={"wti": lambda price, k=k: k * price}) for k in (1, 9))
    ]
    assert (found[1] > 2 * found[0]).all()


def test_a_book_whose_prices_start_too_late_is_refused():
    model = constant(books.book().returns)
    with pytest.raises(vz.InputError, match="lacks some prices before"):
        vz.backtest(model, 30, book=books.book(levels=LEVELS[-20:]), **QUIET)
