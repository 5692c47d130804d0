"""The result of a backtest, and what it says about each model."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from volzoo.base.errors import (
    ApproximationWarning,
    DataWarning,
    InputError,
    check_choice,
    listed,
    number_between,
    warn,
)
from volzoo.base.messages import Message, in_python
from volzoo.base.quantity import Quantity
from volzoo.base.subject import Subject
from volzoo.base.time_labels import time_label
from volzoo.core.data import aligned, as_table
from volzoo.forecasting.comparisons import regression, set_p_values
from volzoo.forecasting.external import checked_forecasts, matched
from volzoo.forecasting.outcomes import form_of
from volzoo.forecasting.risk_tests import RiskForecasts, p_values

_LOSSES, _RISK_LOSSES = (
    ("log_score", "qlike", "squared_error", "absolute_error"),
    ("quantile", "fz0"),
)
_HIT_BAND, _OTHER_UNIT = 0.05, 30
# With fewer independent breaches to expect, tests of a loss that rests on them reject too often.
_FEWEST_BREACHES = 10


def quantile_loss(y: Any, value_at_risk: Any, tail: float) -> Any:
    return (tail - (y < -value_at_risk)) * (y + value_at_risk)


def fz0_loss(y: Any, value_at_risk: Any, shortfall: Any, tail: float) -> Any:
    """Return Fissler and Ziegel's (2016) loss, in the form of Patton, Ziegel and Chen (2017)."""
    excess = np.maximum(-y - value_at_risk, 0)
    return (excess / tail + value_at_risk) / shortfall + np.log(shortfall) - 1


def _on_common_periods(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the periods that every model has, but for a model that has none at all."""
    made = table.notna()
    common = made.loc[:, made.any()].all(axis=1)
    if not common.any():
        raise InputError(
            "There is no period that all the models forecast.",
            "Leave out those that failed.",
            in_python("See .failures."),
        )
    return table[common]


def _share(flags: pd.DataFrame, values: pd.DataFrame) -> pd.Series:
    return flags.sum() / values.count()


def _warn_of_other_units(predicted: pd.DataFrame, targets: pd.DataFrame) -> None:
    ratios = (predicted / targets.where(targets > 0)).median()
    if len(far := ratios[(ratios > _OTHER_UNIT) | ratios.between(0, 1 / _OTHER_UNIT)]):
        warn(
            f"The variances of {far.index[0]!r} are about {far.iloc[0]:.3g} times those that they "
            "are measured against.",
            DataWarning,
            "Give the realized variance in the square of the returns' unit.",
        )


@dataclass(frozen=True, eq=False)
class Backtest:
    """What `backtest` returns.

    Forecasts of the variance are measured against `true_variance`, which is matched to the periods
    by its labels. Without it, the realized measure serves if a model has one, and else the squared
    return, or a level's squared forecast error. At a longer horizon, `true_variance` is still each
    single period's, and is added up. A model drops out of a figure whose forecast it cannot give.
    The others are compared on the periods that all of them forecast.

    Attributes
    ----------
    forecasts : Dataset
        The outcome `y` by `time`. By `model` too, its predicted `mean` and `variance`, its `pit` and
        its `log_score`; and by `level` as well, `value_at_risk` and `expected_shortfall`, each with an
        `_mcse`, which is the error of any simulation beyond that of the posterior's draws. Where a
        model is of a realized measure, `realized` is that measure and `expected_realized` every
        model's forecast of it. The coordinate `quantity` then says what each one's own y is.
    failures, warnings : Series
        As for `fit_many`, by model and first period. A failed fit leaves its periods missing.
    """

    forecasts: xr.Dataset = field(repr=False)
    failures: pd.Series
    warnings: pd.Series
    # The texts of both, one at a time and with their remedies.
    _messages: Sequence[tuple[Any, Message]] = field(default=(), repr=False)

    def _table(self, name: str, level: float | None = None) -> pd.DataFrame:
        """Return a variable by time and model, which is all missing if no model gives it."""
        shape = {dim: self.forecasts.get_index(dim) for dim in ("time", "model")}
        if name not in self.forecasts:
            return pd.DataFrame(np.nan, *shape.values())
        values = self.forecasts[name] if level is None else self.forecasts[name].sel(level=level)
        sizes = {dim: len(labels) for dim, labels in shape.items()}
        return pd.DataFrame(values.variable.set_dims(sizes).values, *shape.values(), copy=True)

    @property
    def _horizon(self) -> int:
        return int(self.forecasts.attrs.get("horizon", 1))

    @property
    def _is_level(self) -> bool:
        return Subject.in_attrs(self.forecasts.attrs).quantity is Quantity.LEVEL

    @property
    def _predicted(self) -> pd.DataFrame:
        """Each model's forecast of the variance."""
        if "realized" in self.forecasts:
            return self._table("expected_realized")
        summed = self._horizon > 1 and not self._is_level
        return self._table("expected_variance_sum" if summed else "variance")

    @property
    def _of_returns(self) -> np.ndarray:
        """Flags the models that are not of a realized measure."""
        if "realized" not in self.forecasts:
            return np.ones(self.forecasts.sizes["model"], dtype=bool)
        return self.forecasts["quantity"].values == Quantity.RETURN.value

    @property
    def _is_mixed(self) -> bool:
        return bool(self._of_returns.any() and not self._of_returns.all())

    def _given_variance(self, true_variance: Any) -> np.ndarray:
        if "model" in self.forecasts["y"].dims:
            raise InputError(
                "Each model holds its own portfolio, so no one series is their true variance.",
                "Leave out true_variance.",
            )
        y = self.forecasts["y"].to_series()
        table = as_table("true_variance", aligned("true_variance", true_variance, y.index))
        if table.shape[1] != 1:
            raise InputError(f"true_variance must be one series, and has {table.shape[1]} columns.")
        values = table.iloc[:, 0].where(y.notna()).to_numpy()
        if (values < 0).any():
            raise InputError(
                f"true_variance is negative at {time_label(y.index, int((values < 0).argmax()))}.",
                "Give variances, and neither returns nor logarithms.",
            )
        if "realized" not in self.forecasts and form_of(self.forecasts["y"], values):
            raise InputError(
                "These models are of true_variance itself, and do not know that it is a variance.",
                "Add volzoo.har(true_variance) to the backtest, and all are scored on it.",
            )
        if self._horizon == 1:
            return values
        # The first sums reach back before the backtest, and so are missing.
        return table.iloc[:, 0].rolling(self._horizon).sum().to_numpy()

    def _targets(self, true_variance: Any) -> pd.DataFrame:
        """Return what each model's forecast of the variance is measured against."""
        if true_variance is not None:
            values = self._given_variance(true_variance)
        elif "realized" in self.forecasts:
            values = self.forecasts["realized"].values
        elif self._is_level:
            return (self._table("y") - self._table("mean")) ** 2
        else:
            return self._table("realized_variance") if self._horizon > 1 else self._table("y") ** 2
        y = self._table("y")
        targets = pd.DataFrame(dict.fromkeys(y.columns, values), y.index, y.columns).where(
            y.notna()
        )
        _warn_of_other_units(self._predicted, targets)
        return targets

    def _level(self, level: float | None) -> float:
        """Return one of the backtest's levels, by default the first."""
        levels = self._with_risk_figures()["level"].values.tolist()
        if level is None:
            return levels[0]
        if not (close := np.isclose(levels, number_between("level", level, 0, 1), 0, 1e-12)).any():
            raise InputError(f"The backtest has the levels {levels}, and not {level}.")
        return levels[close.argmax()]

    def _risk_losses(self, loss: str, level: float) -> pd.DataFrame:
        y, bound = self._table("y"), self._table("value_at_risk", level)
        if loss == "quantile":
            return quantile_loss(y, bound, 1 - level)
        shortfall = self._table("expected_shortfall", level)
        # The loss exists only for a shortfall that is a loss.
        gains = (shortfall <= 0) & y.notna()
        return fz0_loss(y, bound, shortfall.mask(gains), 1 - level).mask(gains, np.inf)

    def _losses(self, loss: str, targets: pd.DataFrame) -> pd.DataFrame:
        if loss == "log_score":
            return -self._table("log_score")
        predicted = self._predicted
        if loss != "qlike":
            return (predicted - targets).abs() ** (2 if loss == "squared_error" else 1)
        impossible = predicted <= 0
        if impossible.any(axis=None):
            warn(
                f"{listed(predicted.columns[impossible.any()])} forecast a variance that is not "
                "positive, so its QLIKE is infinite.",
                DataWarning,
                "Model the measure's logarithm, or compare by the squared error.",
            )
        positive = predicted.mask(impossible)
        return (np.log(positive) + targets / positive).mask(impossible, np.inf)

    def losses(
        self, loss: str = "log_score", *, true_variance: Any = None, level: float | None = None
    ) -> pd.DataFrame:
        """Return each period's loss by model, where lower is better.

        With predicted variance h and true variance v, "log_score" is -log p(y), "qlike" is
        log h + v / h, "squared_error" is (v - h)² and "absolute_error" is |v - h|.

        Two more judge the risk figures at `level`, by default the backtest's first. With
        a = 1 - `level`, and I = 1 at a breach, "quantile" is (a - I) (y + VaR), and "fz0" is
        (I (-y - VaR) / a + VaR) / ES + log ES - 1. That is infinite unless ES is positive.
        """
        check_choice("loss", loss, _LOSSES + _RISK_LOSSES)
        if loss in _RISK_LOSSES:
            return self._risk_losses(loss, self._level(level))
        if level is not None:
            raise InputError(f"The {loss} has no level.", 'Give loss="quantile" or loss="fz0".')
        if loss == "log_score" and self._is_mixed:
            raise InputError(
                "The log scores of returns and of a realized measure do not compare.",
                'Give loss="qlike" or loss="squared_error".',
            )
        return self._losses(loss, self._targets(true_variance))

    def summary(
        self, prob: float = 0.95, *, true_variance: Any = None, level: float | None = None
    ) -> pd.DataFrame:
        """Return each model's mean scores, over the `periods` that all of them forecast.

        `log_score` is the mean log predictive density, where higher is better; the next three are
        mean `losses`, as are `quantile` and `fz0`, at `level`. `coverage` is the share of outcomes in
        the central interval of probability `prob`. `hit_probability` is the share of volatilities
        within 5% of the true one (Ishizawa, 2008). Beside a model of a realized measure, one of
        returns has no `log_score`, since it has no density for the measure, and its `coverage` is
        that of the returns.

        A portfolio also has its `promised_volatility`, the root of the mean predicted variance, its
        `realized_volatility`, the root of the mean squared forecast error, and its mean `turnover`.
        """
        half = number_between("prob", prob, 0, 1) / 2
        targets = self._targets(true_variance)
        losses = {x: _on_common_periods(self._losses(x, targets)) for x in _LOSSES}
        pit = _on_common_periods(self._table("pit"))
        predicted = _on_common_periods(self._predicted.where(targets.notna()))
        ratio = (predicted.clip(lower=0) / targets.loc[predicted.index]) ** 0.5
        risk = {}
        if level is not None or ("value_at_risk" in self.forecasts and self._of_returns.any()):
            level = self._level(level)
            risk = {x: _on_common_periods(self._risk_losses(x, level)) for x in _RISK_LOSSES}
        table = pd.DataFrame({name: x.mean() for name, x in losses.items()})
        return table.assign(
            log_score=-table["log_score"].mask(self._of_returns & self._is_mixed),
            coverage=_share((pit - 0.5).abs() < half, pit),
            hit_probability=_share((ratio - 1).abs() < _HIT_BAND, predicted),
            periods=np.max([x.count() for x in (pit, *losses.values(), *risk.values())], axis=0),
            **{name: x.mean() for name, x in risk.items()},
            **self._portfolio_figures(),
        )

    def _portfolio_figures(self) -> dict[str, Any]:
        name, changing = Subject.in_attrs(self.forecasts.attrs).name, "turnover" in self.forecasts
        if not changing and name != "the portfolio":
            return {}
        variance = self._table("variance")
        # Forecasts from elsewhere have no mean.
        errors = (self._table("y") - self._table("mean").fillna(0)).where(variance.notna())
        periods = (errors := _on_common_periods(errors)).index
        return {
            "promised_volatility": variance.loc[periods].mean() ** 0.5,
            "realized_volatility": (errors**2).mean() ** 0.5,
            "turnover": self._table("turnover").loc[periods].mean() if changing else 0.0,
        }

    def _with_risk_figures(self) -> xr.Dataset:
        """Return the forecasts of the models that have a value at risk."""
        if not self._of_returns.any():
            Quantity.VARIANCE.require_losses("value at risk")
        if "value_at_risk" not in self.forecasts:
            raise InputError(
                "Every fit of a model of the returns failed.", in_python("See .failures.")
            )
        return self.forecasts.isel(model=self._of_returns)

    def _risk_tests_of(self, model: Any) -> tuple[dict[float, dict[str, float]], float]:
        """Return one model's tests by level, and the p-value of all its levels together."""
        forecasts = {
            level: RiskForecasts(
                *(self._table(x, level)[model].values for x in RiskForecasts._fields)
            )
            for level in self.forecasts["level"].values.tolist()
        }
        given = {level: x for level, x in forecasts.items() if not np.isnan(x.value_at_risk).all()}
        y, pit, variance = (self._table(x)[model].values for x in ("y", "pit", "variance"))
        return p_values(y, given, pit, np.sqrt(variance), self._horizon) if given else ({}, np.nan)

    def risk_tests(self) -> pd.DataFrame:
        """Return, by model and level, the `breaches`, their `expected` number, and p-values.

        `kupiec` tests their rate, `independence` their clustering, and `christoffersen` both.
        `dynamic_quantile` tests whether they can be predicted, and `shortfall` their depth.
        `acerbi_szekely`, `nolde_ziegel` and `nolde_ziegel_general` test the expected shortfall, and
        `berkowitz` the whole density. `overall` allows for all the tests of its row, so let a
        verdict rest on it.

        The p-values are exact or simulated, the same at every call, and allow for overlap. One is
        missing if the model lacks what it needs. A model without a value at risk has no row.
        """
        rows = {
            (model, level): row
            for model in self._with_risk_figures().indexes["model"]
            for level, row in self._risk_tests_of(model)[0].items()
        }
        if not rows:
            raise InputError("No model has a value at risk to test.", in_python("See .failures."))
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["model", "level"])

    def _outcomes_of(self, y: Any) -> pd.Series:
        """Return what forecasts from elsewhere are judged on."""
        ours = self._table("y").iloc[:, 0]
        if "model" in self.forecasts["y"].dims:
            if y is None:
                raise InputError(
                    "Each model here holds its own portfolio.",
                    "Give the returns that these forecasts are for, as y.",
                )
            return matched("y", y, ours.index)
        if y is not None and ((matched("y", y, ours.index) - ours).abs() > 1e-3 * ours.std()).any():
            raise InputError(
                "y differs from the backtest's outcomes, so the forecasts do not compare.",
                "Test them alone, with volzoo.risk_tests.",
            )
        return ours

    def with_forecasts(
        self,
        name: str,
        value_at_risk: Any,
        expected_shortfall: Any = None,
        level: float | None = None,
        *,
        volatility: Any = None,
        y: Any = None,
    ) -> "Backtest":
        """Return a new backtest, in which forecasts from elsewhere stand as the model `name`.

        They are given as for `volzoo.risk_tests`, for the backtest's horizon and one of its levels,
        by default the first. Their outcomes `y` are needed only where each model holds its own
        portfolio, and are otherwise checked against the backtest's.

        Examples
        --------
        >>> result = vz.backtest(vz.garch(returns), method="ml", executor="serial", progressbar=False)
        >>> bound = -returns.rolling(250).quantile(0.01).shift()
        >>> result.with_forecasts("desk", bound).summary()["quantile"].index.tolist()
        ['model', 'desk']
        """
        level, forecasts = self._level(level), self.forecasts
        if not isinstance(name, str) or name in forecasts.indexes["model"]:
            raise InputError(f"name must be a text that no model has yet, and not {name!r}.")
        outcomes = self._outcomes_of(y)
        given = checked_forecasts(
            outcomes, value_at_risk, expected_shortfall, volatility, level, self._horizon
        )
        if (lacking := given["value_at_risk"].isna() & outcomes.notna()).any():
            warn(
                f"{name!r} lacks {lacking.sum()} of the backtest's periods, from "
                f"{time_label(outcomes.index, int(lacking.argmax()))}. The figures in which it takes "
                "part leave them out for every model.",
                DataWarning,
            )
        variance = given.pop("volatility").to_numpy() ** 2
        joined = forecasts.reindex(model=[*forecasts.indexes["model"], name]).copy(deep=True)
        for variable, values in given.items():
            if variable not in joined:
                joined[variable] = xr.full_like(joined["value_at_risk"], np.nan)
            joined[variable].loc[{"model": name, "level": level}] = values.to_numpy()
        for variable in {"variance", "expected_variance_sum", "expected_realized"} & set(joined):
            joined[variable].loc[{"model": name}] = variance
        if "model" in joined["y"].dims:
            joined["y"].loc[{"model": name}] = outcomes.to_numpy()
        if "quantity" in joined.coords:
            quantities = [*forecasts["quantity"].values, Quantity.RETURN.value]
            joined = joined.assign_coords(quantity=("model", quantities))
        return replace(self, forecasts=joined)

    def _common_losses(self, loss: str, true_variance: Any, level: float | None) -> pd.DataFrame:
        losses = self.losses(loss, true_variance=true_variance, level=level)
        losses = losses.dropna(axis=1, how="all").dropna()
        if losses.shape[1] < 2 or len(losses) < 2:
            raise InputError(
                f"A comparison needs two models that have a {loss}, and periods that all of them "
                "forecast."
            )
        if len(infinite := losses.columns[np.isinf(losses).any()]):
            other = "quantile" if loss == "fz0" else "squared_error"
            raise InputError(
                f"The {loss} of {listed(infinite)} is infinite in some periods.",
                f'Leave that model out, or give loss="{other}".',
            )
        if loss in _RISK_LOSSES:
            expected = (1 - self._level(level)) * len(losses) / self._horizon
            if round(expected, 6) < _FEWEST_BREACHES:
                warn(
                    f"The {loss} loss rests on the breaches, and only {expected:.2g} independent ones "
                    "are expected. Small p-values then come too often, in favour of the lower risk.",
                    ApproximationWarning,
                    "Backtest more periods, or compare at a lower level.",
                )
        return losses

    def diebold_mariano(
        self, loss: str = "log_score", *, true_variance: Any = None, level: float | None = None
    ) -> pd.DataFrame:
        """Test each pair for equal mean loss. A negative `difference` favours the first model.

        Its `std_error` is Newey and West's. Under overlap it comes from the slowest cosine waves of
        the differences, and the p-value from Student's t (Lazarus et al., 2018).
        """
        losses, rows = self._common_losses(loss, true_variance, level), {}
        for first, second in itertools.combinations(losses, 2):
            fit = regression(
                losses[first] - losses[second], np.ones((len(losses), 1)), self._horizon
            )
            (mean,), (error,), (p_value,), _ = fit
            rows[first, second] = [mean, mean / error, p_value, error]
        index = pd.MultiIndex.from_tuples(list(rows), names=["model", "other"])
        columns = ["difference", "statistic", "p_value", "std_error"]
        return pd.DataFrame(list(rows.values()), index, columns)

    def confidence_set(
        self,
        loss: str = "log_score",
        prob: float = 0.9,
        *,
        true_variance: Any = None,
        level: float | None = None,
        random_seed: Any = 0,
    ) -> pd.DataFrame:
        """Return the set that holds the best model with probability `prob` (Hansen et al., 2011)."""
        size = 1 - number_between("prob", prob, 0, 1)
        losses = self._common_losses(loss, true_variance, level)
        found = set_p_values(losses, size, self._horizon, random_seed)
        return pd.DataFrame({"loss": losses.mean(), "p_value": found, "included": found > size})

    def information_content(
        self, multiple: bool = False, *, true_variance: Any = None
    ) -> pd.DataFrame:
        """Regress the true volatility on each model's, or on all at once (Ishizawa, 2008, 3.2)."""
        if multiple and "model" in self.forecasts["y"].dims:
            raise InputError(
                "Each model holds its own portfolio, so they have no one volatility to explain.",
                "Leave out multiple.",
            )
        targets = self._targets(true_variance) ** 0.5
        predicted = _on_common_periods(self._predicted.where(targets.notna()))
        predicted, rows = predicted.dropna(axis=1).clip(lower=0) ** 0.5, {}
        for names in [list(predicted)] if multiple else [[name] for name in predicted]:
            regressors = np.column_stack([np.ones(len(predicted)), predicted[names]])
            # The models' targets are the same, unless they are a level's own squared errors.
            target = targets.loc[predicted.index, names].mean(axis=1)
            slopes, errors, found, r_squared = regression(target, regressors, self._horizon)
            for i, name in enumerate(names, 1):
                rows[name] = [slopes[0], slopes[i], errors[i], found[i], r_squared]
        columns = ["intercept", "slope", "std_error", "p_value", "r_squared"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("model")
