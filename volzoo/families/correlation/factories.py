"""The correlation family's model factories."""

from collections.abc import Mapping
from typing import Any, Literal, TypedDict, Unpack

import pymc as pm

from volzoo import innovations
from volzoo.base.errors import InputError, check_keywords, flag, listed
from volzoo.core.data import Unobserved, multivariate, simulated_assets
from volzoo.core.embedding import factory
from volzoo.core.specification import build_model
from volzoo.equations.base import VarianceEquation
from volzoo.equations.registry import variance_equation
from volzoo.families.correlation.family import CorrelationFamily
from volzoo.families.shared.options import (
    initial_variance,
    mean_equation,
)
from volzoo.innovations.spherical import SPHERICAL
from volzoo.native.compiler import evaluate
from volzoo.parameters import parse_priors

_MOST_ASSETS = 40


class CorrelationOptions(TypedDict, total=False):
    p: int
    q: int
    dist: str | innovations.Innovations
    mean: Literal["constant", "zero"]
    ar: int
    ma: int
    priors: Mapping[str, Any] | None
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
    if (spherical := SPHERICAL.get(innovations.get(dist))) is None:
        raise InputError(
            f"dist {dist!r} has no multivariate form. Choose from 'normal', 't', 'ged'."
        )
    return spherical(assets)


def _model(
    y: Any, variance: str | VarianceEquation, options: Mapping[str, Any], **form: Any
) -> pm.Model:
    check_keywords("this model", options, CorrelationOptions.__annotations__)
    names = (
        simulated_assets(y, options.get("priors"), "correlation")
        if isinstance(y, Unobserved)
        else None
    )
    data = multivariate(y, _MOST_ASSETS, names)
    assets = data.sizes["asset"]
    family = CorrelationFamily(
        mean=mean_equation(options, data),
        variance=variance_equation(
            variance, *(options.get(name) for name in ("p", "q", "stationary"))
        ),
        innovations=spherical_form(options.get("dist", "normal"), assets),
        initial_variance=initial_variance(options),
        **_priors(options.get("priors"), assets),
        **form,
    )
    if not isinstance(y, Unobserved) and data.sizes["time"] <= family.space.size:
        raise InputError(
            f"y is too short: it has {data.sizes['time']} rows, and its columns "
            f"{listed(data['asset'].values.tolist())} need {family.space.size} parameters. Give more "
            "rows, or fewer columns."
        )
    return build_model(family, data, y)


@factory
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
        Returns, with a column for each asset.
    variance : str or VarianceEquation
        The margins' equation: "gjr", "garch", "egarch", "aparch" or another of the GARCH family.
    asymmetric : bool
        Add `dcc_gamma`, by which joint falls raise the correlation further.
    dist : {"normal", "t", "ged"}
        Multivariate, with identity covariance.
    p, q, mean, ar, ma, priors, stationary, initial_variance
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


@factory
def ccc(
    y: Any, variance: str | VarianceEquation = "gjr", **options: Unpack[CorrelationOptions]
) -> pm.Model:
    """Build the constant conditional correlation model, with covariance Dₜ `correlation` Dₜ.

    Parameters
    ----------
    y, variance, dist, p, q, mean, ar, ma, priors, stationary, initial_variance
        As for `dcc`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> model = vz.ccc(panel, variance="garch")
    """
    return _model(y, variance, options, dynamic=False)
