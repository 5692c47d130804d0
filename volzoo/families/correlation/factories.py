"""The correlation family's model factories."""

from collections.abc import Mapping
from typing import Any, Literal, TypedDict, Unpack

import pymc as pm

from volzoo import innovations
from volzoo.base.errors import InputError, check_keywords, flag, listed, whole_number
from volzoo.core.data import Unobserved, multivariate, simulated_assets, with_regressors
from volzoo.core.embedding import embeddable
from volzoo.core.family import fewest_periods
from volzoo.core.specification import build_model
from volzoo.equations.base import LONGEST_LAG, VarianceEquation
from volzoo.equations.registry import variance_equation
from volzoo.families.correlation.cautions import warn_of_no_shared_day
from volzoo.families.correlation.family import MOST_JOINTLY, CorrelationFamily
from volzoo.families.correlation.innovations import SkewedVector
from volzoo.families.correlation.looped import news_days
from volzoo.families.shared.closed_markets import has_closed_markets
from volzoo.families.shared.options import (
    initial_variance,
    mean_equation,
)
from volzoo.innovations.spherical import SPHERICAL, SphericalNormal, SphericalT
from volzoo.native.compiler import evaluate
from volzoo.parameters import parse_priors
from volzoo.parameters.learned import edition_in

_MOST_ASSETS, _MOST_LAGS, _MOST_FACTORS = 500, 100, 10


class CorrelationOptions(TypedDict, total=False):
    p: int
    q: int
    dist: str | innovations.Innovations
    margins: str | innovations.Innovations | None
    var: int
    vma: int
    gaps: Literal["closed", "unseen"]
    factors: int
    exog: Any
    mean: Literal["constant", "zero"]
    ar: int
    ma: int
    priors: Mapping[str, Any] | Literal["wide"] | None
    stationary: bool
    initial_variance: float | None


def _priors(given: Any, assets: int) -> dict[str, Any]:
    """Read `priors`. PyMC's LKJCorr is over Cholesky factors, so only its eta is taken."""
    prior: Any = given.get("correlation") if isinstance(given, Mapping) else None
    if getattr(prior, "owner", None) is None:
        return {"priors": parse_priors(given)}
    if not isinstance(prior.owner.op, pm.LKJCorr):
        raise InputError(
            "priors['correlation'] must be pm.LKJCorr.dist(n, eta), or a fixed matrix."
        )
    size, eta = evaluate(prior.owner.op.dist_params(prior.owner))
    if size != assets or eta <= 0:
        raise InputError(
            f"priors['correlation'] needs n = {assets}, the number of assets, and eta > 0."
        )
    return {
        "priors": parse_priors({k: x for k, x in given.items() if k != "correlation"}),
        "lkj": float(eta),
    }


def spherical_form(dist: Any, assets: int) -> Any:
    chosen: Any = innovations.get(dist)
    skewed = type(chosen) is innovations.Skewed
    if (spherical := SPHERICAL.get(chosen.base if skewed else chosen)) is None:
        raise InputError(
            f"dist {dist!r} has no multivariate form.",
            "Choose from 'normal', 't', 'ged', 'skew_normal', 'skew_t' and 'skew_ged', or give each "
            "asset this distribution by margins=.",
        )
    return SkewedVector(assets, spherical(assets)) if skewed else spherical(assets)


def innovation_settings(dist: Any, margins: Any, assets: int, gaps: bool = False) -> dict[str, Any]:
    """Read `dist` and `margins`, and refuse a pair that these data cannot have."""
    joint = spherical_form(dist, assets)
    own = None if margins is None else innovations.get(margins)
    needs = {
        "margins=": own,
        "missing values": gaps,
        f"over {MOST_JOINTLY} assets": assets > MOST_JOINTLY,
    }
    causes = [k for k, x in needs.items() if x]
    if causes and not isinstance(joint, SphericalNormal | SphericalT):
        raise InputError(
            f'With {causes[0]}, dist must be "normal" or "t".',
            'For skewness or another shape, add margins=, as in dist="t", margins="skew_t".',
        )
    standardised = isinstance(own, innovations.Symmetric) or type(own) is innovations.Skewed
    if own is not None and not standardised:
        raise InputError(
            f"margins must be symmetric or Skewed, with unit variance, not {margins!r}."
        )
    return {"innovations": joint, "copula_margins": own}


def _lags(options: Mapping[str, Any], assets: int, gaps: bool) -> int:
    order = whole_number("var", options.get("var", 0), 0, LONGEST_LAG)
    if order and (options.get("ar") or options.get("ma") or gaps):
        raise InputError(
            "var does not go with ar, ma or missing values.",
            "Use var alone on the rows of .dropna(). vma=1 takes missing values, and so does ar, "
            "which gives each asset its own lags.",
        )
    if order * assets > _MOST_LAGS:
        raise InputError(
            f"var gives each asset {order * assets} coefficients, and the limit is {_MOST_LAGS}.",
            "Use ar.",
        )
    return order


def _moving_average(options: Mapping[str, Any]) -> int:
    order = whole_number("vma", options.get("vma", 0), 0, 1)
    others = [k for k in ("var", "ar", "ma") if options.get(k)]
    others += ["exog"] * (options.get("exog") is not None)
    if order and others:
        raise InputError(f"vma does not go with {others[0]}.", "Leave one of them out.")
    return order


def _factors(options: Mapping[str, Any], assets: int, form: Mapping[str, Any]) -> int:
    count = whole_number("factors", options.get("factors", 0), 0, min(assets - 1, _MOST_FACTORS))
    is_plain = isinstance(form["innovations"], SphericalNormal | SphericalT)
    if count and (form["copula_margins"] or not is_plain):
        raise InputError(
            'With factors, dist must be "normal" or "t", without margins=.', 'Use dist="t".'
        )
    return count


def _model(
    y: Any, variance: str | VarianceEquation, options: Mapping[str, Any], **form: Any
) -> pm.Model:
    check_keywords("this model", options, CorrelationOptions.__annotations__)
    names = (
        simulated_assets(y, options.get("priors"), "correlation")
        if isinstance(y, Unobserved)
        else None
    )
    data = multivariate(y, _MOST_ASSETS, names, allow_missing=True)
    data = with_regressors(data, "exog", options.get("exog"), "regressor")
    assets, gaps = data.sizes["asset"], bool(data["y"].isnull().any())
    form |= innovation_settings(options.get("dist", "normal"), options.get("margins"), assets, gaps)
    form |= {"vma": _moving_average(options), "var": _lags(options, assets, gaps)}
    closed = has_closed_markets(options.get("gaps", "closed"), data["y"].values)
    form |= {"gaps": gaps, "closed": closed, "factors": _factors(options, assets, form)}
    family = CorrelationFamily(
        mean=mean_equation(options, data),
        variance=variance_equation(
            variance, *(options.get(name) for name in ("p", "q", "stationary"))
        ),
        initial_variance=initial_variance(options),
        **_priors(options.get("priors"), assets),
        default_priors=edition_in(options.get("priors")),
        **form,
    )
    fewest = fewest_periods(family)
    if not isinstance(y, Unobserved) and data.sizes["time"] < fewest:
        raise InputError(
            f"y is too short: it has {data.sizes['time']} rows, and its columns "
            f"{listed(data['asset'].values.tolist()[:12])} need {family.space.size} parameters.",
            f"Give at least {fewest} rows, or fewer columns.",
        )
    if gaps:
        warn_of_no_shared_day(news_days(family, data["y"].values), data.indexes["asset"])
    return build_model(family, data, y, allow_short=True)


@embeddable
def dcc(
    y: Any,
    variance: str | VarianceEquation = "gjr",
    asymmetric: bool = False,
    **options: Unpack[CorrelationOptions],
) -> pm.Model:
    """Build the dynamic conditional correlation model, with covariance Dₜ Rₜ Dₜ.

    Each asset has its own variance equation, and D holds their √h. R is Q scaled to a unit diagonal:

    Qₜ = (1 - a - b - g/2) `correlation` + a uₜ₋₁u'ₜ₋₁ + b Qₜ₋₁ + g vₜ₋₁v'ₜ₋₁,   Q₁ = `correlation`

    where u = D⁻¹e, v = min(u, 0), and a, b, g are `dcc_alpha`, `dcc_beta` and `dcc_gamma`.

    Parameters
    ----------
    y : DataFrame, DataArray or array
        Returns, with a column for each of 2 to 500 assets. A NaN is a day without a return. Above
        40 assets, `sample` works in two steps.
    variance : str or VarianceEquation
        The margins' equation: "gjr", "garch", "egarch", "aparch" or another of the GARCH family.
    asymmetric : bool
        Add `dcc_gamma`, by which joint falls raise the correlation further.
    dist : {"normal", "t", "ged", "skew_normal", "skew_t", "skew_ged"}
        Multivariate, with identity covariance. The skewed ones have a `skew` for each asset.
    margins : str or Innovations, optional
        Give each asset its own innovations of this kind, with `margin_nu` and `margin_skew`. `dist`
        is then a normal or t copula, and u holds its quantiles at the margins' probabilities.
    var : int
        Add Σ `var`ₗ yₜ₋ₗ to the mean, over this many lags.
    vma : {0, 1}
        Add `vma` eₜ₋₁ to the mean, for markets that close at different hours.
    gaps : {"closed", "unseen"}
        What a NaN means. By default the market was closed, and its next return spans the gap. With
        "unseen" that day's return is unknown, and the next is of one day.
    factors : int
        Give the share `factor_weight` of the covariance to a model of so many factors, whose
        loadings and residual variances move slowly. It is fitted in two steps.
    p, q, mean, ar, ma, exog, priors, stationary, initial_variance
        As for `garch`, for every margin. ``priors={"correlation": pm.LKJCorr.dist(n, eta)}`` sets
        the LKJ prior's eta, which is 2 by default.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> model = vz.dcc(panel, dist="t", asymmetric=True)
    """
    return _model(y, variance, options, asymmetric=flag("asymmetric", asymmetric))


@embeddable
def ccc(
    y: Any, variance: str | VarianceEquation = "gjr", **options: Unpack[CorrelationOptions]
) -> pm.Model:
    """Build the constant conditional correlation model, with covariance Dₜ `correlation` Dₜ.

    Parameters
    ----------
    y, variance, dist, margins, var, vma, gaps, factors
        As for `dcc`.
    p, q, mean, ar, ma, exog, priors, stationary, initial_variance
        As for `dcc` too.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> model = vz.ccc(panel, variance="garch")
    """
    return _model(y, variance, options, dynamic=False)
