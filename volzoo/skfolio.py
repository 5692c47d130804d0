"""Our forecasts as a prior estimator for skfolio, which builds portfolios from them."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm

import volzoo as vz
from volzoo.base.errors import DataWarning, InputError, check_choice, warn, whole_number
from volzoo.core.fit import fit_of
from volzoo.core.specification import find_specification
from volzoo.forecasting.drift import finite_mean
from volzoo.forecasting.revaluation import Revaluation
from volzoo.inference.many import fit_model, fit_settings, trusted
from volzoo.risk.profits import Sums
from volzoo.risk.question import FEWEST_PATHS

try:
    from skfolio.prior import BasePrior, ReturnDistribution
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import validate_data
except ImportError as error:
    raise ImportError('volzoo.skfolio needs skfolio: pip install "volzoo[skfolio]"') from error

__all__ = ["ForecastPrior"]

# A typical simple return of this size is rather a percentage, or a price.
_LARGE_RETURN = 0.25


class ForecastPrior(BasePrior):
    """The distribution of the coming simple returns, R = exp(r₁ + ... + rₕ) - 1, under a model.

    `fit` takes simple returns, as skfolio's estimators do, and models their percent log returns r.
    The scenarios are simulated paths, and `mu` and `covariance` are their moments. As in a `Book`,
    no price rises more than tenfold.

    Parameters
    ----------
    model : callable, optional
        From a table of percent log returns to a model, such as ``partial(vz.dcc, factors=1)``. By
        default it is `dcc` with t innovations, or for one asset `gjr_garch` with them.
    horizon : int
        How many periods each scenario covers.
    n_scenarios : int
        A covariance's relative error is about the root of 2 to 5 over this number.
    method : {"auto", "sample", "nuts", "independence", "two_step", "ml"}
        As for `fit_many`. "auto" takes two steps where the model has them.
    fit_options : dict, optional
        Keywords for `sample` or `fit_ml`.
    drift : bool
        Whether the estimated mean of the log returns counts. Without it, `mu` holds only what a
        variance adds to a simple return, so minimise a risk and do not maximise a return.
    random_state : int or RandomState, optional
        The same number gives the same result.

    Attributes
    ----------
    return_distribution_ : skfolio.prior.ReturnDistribution
    fit_ : DataTree or a result of `fit_ml`

    Examples
    --------
    >>> from skfolio.optimization import MeanRisk
    >>> prior = vz.skfolio.ForecastPrior(n_scenarios=2000, random_state=1)
    >>> chosen = MeanRisk(prior_estimator=prior, max_weights=0.6).fit(np.expm1(panel / 100))
    >>> chosen.weights_.max().round(3).item()
    0.6
    """

    def __init__(
        self,
        model: Callable[[Any], pm.Model] | None = None,
        horizon: int = 1,
        n_scenarios: int = 10_000,
        method: str = "auto",
        fit_options: Mapping[str, Any] | None = None,
        drift: bool = False,
        random_state: Any = None,
    ) -> None:
        self.model, self.horizon, self.n_scenarios = model, horizon, n_scenarios
        self.method, self.fit_options = method, fit_options
        self.drift, self.random_state = drift, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _log_returns(self, values: np.ndarray, labels: Any) -> pd.DataFrame:
        if (values <= -1).any():
            raise InputError(
                f"X has a return of {np.nanmin(values):g}, which would leave no price.",
                "Give simple returns as decimals, such as skfolio's prices_to_returns makes.",
            )
        if np.nanmedian(np.abs(values)) > _LARGE_RETURN:
            warn("X does not look like simple returns as decimals.", DataWarning)
        table = pd.DataFrame(100 * np.log1p(values.astype(float)), *labels)
        # A shuffled or spliced sample has no last day to forecast from.
        if not table.index.is_monotonic_increasing:
            raise InputError(
                "The rows of X are out of order.", "Validate by skfolio's WalkForward."
            )
        return table

    def _fitted(self, y: pd.DataFrame, seed: int) -> Any:
        methods = "auto", "sample", "nuts", "independence", "two_step", "ml"
        check_choice("method", self.method, methods)
        factory = self.model or partial(vz.dcc if y.shape[1] > 1 else vz.gjr_garch, dist="t")
        model, method = factory(y.squeeze("columns")), self.method
        if method == "auto":
            specification = find_specification(model)
            has_two_steps = specification and "two_step" in specification.family.samplers()
            method = "two_step" if has_two_steps else "sample"
        return trusted(fit_model(model, fit_settings(method, self.fit_options), seed))

    def fit(self, X: Any, y: None = None) -> Self:
        """Fit the model to simple returns by period and asset, and simulate the scenarios.

        A NaN is a closed market. `y` is not used.
        """
        count = whole_number("n_scenarios", self.n_scenarios, 2)
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        values = validate_data(self, X, ensure_all_finite="allow-nan", ensure_min_samples=2)
        labels = X.axes if isinstance(X, pd.DataFrame) else ()
        self.fit_ = self._fitted(self._log_returns(values, labels), seed)
        starts = min(count, max(len(fit_of(self.fit_)), FEWEST_PATHS))
        paths = vz.forecast(self.fit_, self.horizon, paths=starts, random_seed=seed)
        simulated = Sums.of(paths, self.drift, count)
        sums = simulated.at(self.horizon)
        sums = sums[np.arange(count) * len(sums) // count]
        # The paths' own mean is mostly chance, which an optimiser would take for an opinion.
        means = finite_mean(paths["mean"].values.reshape(-1, *simulated.drift.shape))
        sums += (means - simulated.drift).sum(axis=0) - finite_mean(sums)
        scenarios = Revaluation.of_values(np.ones(sums.shape[1]), 0.01).profits(sums)
        self.return_distribution_ = ReturnDistribution(
            mu=scenarios.mean(axis=0),
            covariance=np.atleast_2d(np.cov(scenarios.T)),
            returns=scenarios,
        )
        return self
