"""The factor models' factories."""

from collections.abc import Mapping
from typing import Any, Literal

import pymc as pm
import xarray as xr

from volzoo.base.errors import (
    InputError,
    KeywordError,
    check_choice,
    check_keywords,
    flag,
    whole_number,
)
from volzoo.core.data import Unobserved, multivariate, simulated_assets
from volzoo.core.embedding import embeddable
from volzoo.core.specification import build_model
from volzoo.families.factor.dynamic import FactorVolatility
from volzoo.families.factor.static import StaticFactors
from volzoo.families.factor.structure import Structure
from volzoo.families.shared.closed_markets import has_closed_markets
from volzoo.families.shared.latent_variances.processes import Autoregression, Process
from volzoo.families.shared.options import (
    mean_equation,
    smooth_process,
)
from volzoo.parameters import parse_priors
from volzoo.parameters.deviation import split_variance_prior

_MOST_ASSETS, _MOST_DELAY_CHOICES = 100, 27


def _data_and_structure(
    y: Any, factors: int, priors: Mapping[str, Any] | None, gaps: str
) -> tuple[xr.Dataset, Structure]:
    names = simulated_assets(y, priors, "loadings") if isinstance(y, Unobserved) else None
    data = multivariate(y, _MOST_ASSETS, names, allow_missing=True)
    n, k = data.sizes["asset"], whole_number("factors", factors, 1)
    most = max(j for j in range(n + 1) if n * (n + 1) // 2 - n * (j + 1) + j * (j - 1) // 2 >= 0)
    if k > most:
        raise InputError(
            f"factors is {k}, but n = {n} series identify at most {most}: k factors need n (n + 1) "
            "/ 2 - n (k + 1) + k (k - 1) / 2 ≥ 0.",
            "Use fewer factors, or more series.",
        )
    closed = has_closed_markets(gaps, data["y"].values)
    return data, Structure(n, k, bool(data["y"].isnull().any()), closed)


@embeddable
def factor(
    y: Any,
    factors: int = 1,
    *,
    gaps: Literal["closed", "unseen"] = "closed",
    mean: Literal["constant", "zero"] = "constant",
    priors: Mapping[str, Any] | None = None,
    **unknown: Any,
) -> pm.Model:
    """Build the static factor model, yₜ = `mu` + `loadings` fₜ + eₜ.

    The factors f and the noise e are independent and normal, with the variances `factor_variance`
    and `noise_variance`. `loadings` has ones on its diagonal and zeros above, so the j-th column of
    y leads the j-th factor. The factors are integrated out; `factor_scores` estimates them.

    Parameters
    ----------
    y : DataFrame, DataArray or array
        One column for each asset. A NaN is a day without a return.
    factors : int
        The number of factors.
    gaps : {"closed", "unseen"}
        As for `dcc`. By default the next return spans the gap.
    mean, priors
        As for `garch`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> vz.fit_ml(vz.factor(panel)).params["loadings"].shape
    (3, 1)
    """
    check_keywords("factor", unknown, factor.__kwdefaults__ or ())
    data, structure = _data_and_structure(y, factors, priors, gaps)
    family = StaticFactors(
        mean=mean_equation({"mean": mean}, data), structure=structure, priors=parse_priors(priors)
    )
    return build_model(family, data, y)


@embeddable
def factor_sv(
    y: Any,
    factors: int = 1,
    dynamics: Literal["ar", "lstar"] = "ar",
    *,
    noise_sv: bool = False,
    order: int | None = None,
    delay: int | None = None,
    max_delay: int | None = None,
    gaps: Literal["closed", "unseen"] = "closed",
    mean: Literal["constant", "zero"] = "constant",
    priors: Mapping[str, Any] | None = None,
    **unknown: Any,
) -> pm.Model:
    """Build `factor`'s model with the variance exp(λⱼₜ) for factor j, λ being the `log_variance`.

    Parameters
    ----------
    y, factors, gaps, mean
        As for `factor`.
    dynamics : {"ar", "lstar"}
        Each λⱼ follows the process of `sv` or that of `sv_lstar`, with their parameters by `factor`.
    noise_sv : bool
        In place of `noise_variance`, give each asset a `noise_log_variance`, an AR(1) with
        `noise_level`, `noise_phi` and `noise_sigma`.
    order, delay, max_delay, priors
        As for `sv_lstar`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> model = vz.factor_sv(panel, dynamics="lstar", order=1, noise_sv=True)
    """
    check_keywords("factor_sv", unknown, factor_sv.__kwdefaults__ or ())
    check_choice("dynamics", dynamics, ("ar", "lstar"))
    data, structure = _data_and_structure(y, factors, priors, gaps)
    parsed, variance_prior = split_variance_prior(priors)
    form: dict[str, Any] = {
        "batch": (*structure.by_factor.items(),),
        "variance_prior": variance_prior,
    }
    process: Process = Autoregression(**form)
    if dynamics == "lstar":
        process = smooth_process(2 if order is None else order, delay, max_delay, parsed, **form)
        if (choices := len(process.delays) ** structure.factors) > _MOST_DELAY_CHOICES:
            raise InputError(
                f"The factors' delays combine in {choices} ways, and the limit is "
                f"{_MOST_DELAY_CHOICES}.",
                "Fix delay, or lower max_delay.",
            )
    elif (order, delay, max_delay) != (None, None, None):
        raise KeywordError('order, delay and max_delay apply only to dynamics="lstar".')
    noise = Autoregression(prefix="noise_", batch=(*structure.by_asset.items(),))
    family = FactorVolatility(
        mean=mean_equation({"mean": mean}, data),
        structure=structure,
        process=process,
        noise=noise if flag("noise_sv", noise_sv) else None,
        priors=parsed,
    )
    return build_model(family, data, y)
