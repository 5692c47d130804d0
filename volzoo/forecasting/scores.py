"""The result of a backtest, and what it says about each model."""

import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from volzoo.base.errors import InputError, check_choice, number_between
from volzoo.core.data import aligned, as_table
from volzoo.forecasting import risk_tests

_LOSSES = ("log_score", "qlike", "squared_error", "absolute_error")
_HIT_BAND = 0.05


def _regression(y: Any, regressors: Any) -> Any:
    """Return least squares with Newey and West's standard errors."""
    from statsmodels.regression.linear_model import OLS

    lags = int(4 * (len(y) / 100) ** (2 / 9))
    return OLS(np.asarray(y), regressors).fit(cov_type="HAC", cov_kwds={"maxlags": lags})


@dataclass(frozen=True, eq=False)
class Backtest:
    """What `backtest` returns.

    Methods that take `true_variance` match it to the periods by its labels, and measure against the
    squared return without it. Comparisons between models use the periods that all of them forecast.

    Attributes
    ----------
    forecasts : Dataset
        The outcome `y` by `time`. By `model` too, its predicted `mean` and `variance`, its `pit` and
        its `log_score`; and by `level` as well, `value_at_risk` and `expected_shortfall`.
    failures, warnings : Series
        As for `fit_many`, by model and first period. A failed fit leaves its periods missing.
    """

    forecasts: xr.Dataset = field(repr=False)
    failures: pd.Series
    warnings: pd.Series

    def _table(self, name: str) -> pd.DataFrame:
        return self.forecasts[name].transpose("time", "model").to_pandas()

    def _realised(self, true_variance: Any) -> pd.Series:
        y = self.forecasts["y"].to_series()
        if true_variance is None:
            return y**2
        rows = aligned("true_variance", true_variance, y.index)
        table = as_table("true_variance", rows)
        if table.shape[1] != 1:
            raise InputError(f"true_variance must be one series, and has {table.shape[1]} columns.")
        return table.iloc[:, 0].where(y.notna())

    def losses(self, loss: str = "log_score", *, true_variance: Any = None) -> pd.DataFrame:
        """Return each period's loss by model, where lower is better.

        With predicted variance h and true variance v, "log_score" is -log p(y), "qlike" is
        log h + v / h, "squared_error" is (v - h)² and "absolute_error" is |v - h|.
        """
        check_choice("loss", loss, _LOSSES)
        variance, realised = self._table("variance"), self._realised(true_variance)
        if loss == "log_score":
            return -self._table("log_score")
        if loss == "qlike":
            return np.log(variance) + variance.rdiv(realised, axis=0)
        return variance.sub(realised, axis=0).abs() ** (2 if loss == "squared_error" else 1)

    def summary(self, prob: float = 0.95, *, true_variance: Any = None) -> pd.DataFrame:
        """Return each model's mean scores.

        `log_score` is the mean log predictive density, where higher is better; the next three are
        mean `losses`. `coverage` is the share of outcomes in the central interval of probability
        `prob`. `hit_probability` is the share of volatilities within 5% of the true one
        (Ishizawa, 2008).
        """
        table = pd.DataFrame(
            {x: self.losses(x, true_variance=true_variance).mean() for x in _LOSSES}
        )
        pit, half = self._table("pit"), number_between("prob", prob, 0, 1) / 2
        ratio = self._table("variance").div(self._realised(true_variance), axis=0) ** 0.5
        return table.assign(
            log_score=-table["log_score"],
            coverage=((pit - 0.5).abs() < half).sum() / pit.count(),
            hit_probability=((ratio - 1).abs() < _HIT_BAND).sum() / pit.count(),
            periods=pit.count(),
        )

    def risk_tests(self) -> pd.DataFrame:
        """Return, by model and level, the `breaches`, their `expected` number, and five p-values.

        `kupiec` tests their rate, `independence` their clustering, and `christoffersen` both.
        `dynamic_quantile` tests whether they can be predicted, and `shortfall` their depth.
        """
        rows = {}
        for name, level in itertools.product(
            *(self.forecasts.indexes[x] for x in ("model", "level"))
        ):
            own, tail = self.forecasts.sel(model=name, level=level).dropna("time"), 1 - level
            bound = own["value_at_risk"].values
            if len(hits := (own["y"].values < -bound).astype(int)):
                verdicts = {
                    "kupiec": risk_tests.kupiec(hits, tail),
                    "independence": risk_tests.independence(hits),
                    "christoffersen": risk_tests.christoffersen(hits, tail),
                    "dynamic_quantile": risk_tests.dynamic_quantile(hits, tail, bound),
                    "shortfall": risk_tests.shortfall(own["pit"].values, tail),
                }
                counts = {"breaches": hits.sum(), "expected": tail * len(hits)}
                rows[name, level] = counts | {test: p for test, (_, p) in verdicts.items()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["model", "level"])

    def _common_losses(self, loss: str, true_variance: Any) -> pd.DataFrame:
        losses = self.losses(loss, true_variance=true_variance).dropna()
        if losses.shape[1] < 2 or len(losses) < 2:
            raise InputError(
                "A comparison needs two models, and periods that all of them forecast."
            )
        return losses

    def diebold_mariano(
        self, loss: str = "log_score", *, true_variance: Any = None
    ) -> pd.DataFrame:
        """Test each pair for equal mean loss. A negative `difference` favours the first model."""
        losses, rows = self._common_losses(loss, true_variance), {}
        for first, second in itertools.combinations(losses, 2):
            fitted = _regression(losses[first] - losses[second], np.ones(len(losses)))
            rows[first, second] = [fitted.params[0], fitted.tvalues[0], fitted.pvalues[0]]
        index = pd.MultiIndex.from_tuples(list(rows), names=["model", "other"])
        return pd.DataFrame(list(rows.values()), index, ["difference", "statistic", "p_value"])

    def confidence_set(
        self,
        loss: str = "log_score",
        prob: float = 0.9,
        *,
        true_variance: Any = None,
        random_seed: Any = 0,
    ) -> pd.DataFrame:
        """Return the set that holds the best model with probability `prob` (Hansen et al., 2011)."""
        from arch.bootstrap import MCS

        losses, size = (
            self._common_losses(loss, true_variance),
            1 - number_between("prob", prob, 0, 1),
        )
        search = MCS(losses, size, seed=np.random.default_rng(random_seed))
        search.compute()
        p_values = search.pvalues.iloc[:, 0].reindex(losses.columns)
        return pd.DataFrame(
            {"loss": losses.mean(), "p_value": p_values, "included": p_values > size}
        )

    def information_content(
        self, multiple: bool = False, *, true_variance: Any = None
    ) -> pd.DataFrame:
        """Regress the true volatility on each model's, or on all at once (Ishizawa, 2008, 3.2)."""
        predicted, realised = self._table("variance") ** 0.5, self._realised(true_variance) ** 0.5
        rows = {}
        for names in [list(predicted)] if multiple else [[name] for name in predicted]:
            known = predicted[names].notna().all(axis=1) & realised.notna()
            fitted = _regression(
                realised[known],
                np.column_stack([np.ones(known.sum()), predicted.loc[known, names]]),
            )
            for i, name in enumerate(names, 1):
                rows[name] = [
                    fitted.params[0],
                    fitted.params[i],
                    fitted.bse[i],
                    fitted.pvalues[i],
                    fitted.rsquared,
                ]
        columns = ["intercept", "slope", "std_error", "p_value", "r_squared"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("model")
