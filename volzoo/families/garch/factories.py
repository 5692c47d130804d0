"""The GARCH family's model factories."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypedDict, Unpack

import pymc as pm
import xarray as xr

from volzoo import innovations
from volzoo.base.errors import (
    InputError,
    check_keywords,
    number_between,
)
from volzoo.core.data import cell_label, check_independent, univariate, with_regressors
from volzoo.core.embedding import factory
from volzoo.core.specification import build_model
from volzoo.equations.base import VarianceEquation
from volzoo.equations.log_garch import LogGarch
from volzoo.equations.registry import variance_equation
from volzoo.families.garch.family import GarchFamily
from volzoo.families.shared.options import (
    initial_variance,
    mean_equation,
)
from volzoo.parameters import parse_priors


class GarchOptions(TypedDict, total=False):
    """The keywords that all the family's factories share."""

    dist: str | innovations.Innovations
    mean: Literal["constant", "zero"]
    ar: int
    ma: int
    exog: Any
    in_mean: bool
    variance_exog: Any
    priors: Mapping[str, Any] | None
    stationary: bool
    initial_variance: float | None


_SHARED_DOC = """\
y : Series, DataArray, array or list
    The returns, oldest first, in any unit. An index becomes the `time` coordinate.
{orders}
dist : str or Innovations, default "normal"
    "normal", "t", "ged", "laplace", "skew_normal", "skew_t", "skew_ged" or "asym_laplace".
mean : {{"constant", "zero"}}, default "constant"
    Whether there is a mean `mu`.
ar, ma : int, default 0
    The orders of a stationary and invertible ARMA process around the mean.
exog, variance_exog : DataFrame or array, optional
    Regressors in the mean (`coef`) and in the variance equation (`variance_coef`). Row t acts on
    period t.
in_mean : bool, default False
    Add `risk_premium` times h to the mean.
priors : dict, optional
    By parameter, a PyMC distribution that replaces the default, or a number that fixes it.
stationary : bool, default True
    Keep the persistence below one.
initial_variance : float, optional
    The first h. By default every pre-sample term is at its sample mean.

Returns
-------
pymc.Model
    With the observed variable `y`. Coefficients with one lag are scalars."""

_ORDERS = "p, q : int, default 1\n    The number of lagged residuals and of lagged variances."


def _documented[F: Callable[..., Any]](orders: str = _ORDERS) -> Callable[[F], F]:
    def fill(factory: F) -> F:
        # Python 3.13 strips a docstring's indentation and 3.12 does not.
        text = inspect.cleandoc(factory.__doc__ or "")
        factory.__doc__ = text.replace("{parameters}", _SHARED_DOC.format(orders=orders))
        return factory

    return fill


def _check_variance_regressors(regressors: xr.DataArray, equation: VarianceEquation) -> None:
    check_independent(regressors, intercept=True)
    if not equation.regressors_may_be_negative and (negative := regressors.values < 0).any():
        raise InputError(
            f"variance_exog is negative at {cell_label(regressors.to_pandas(), negative)}, which could "
            "make the variance negative. Square or shift it, or use egarch."
        )


def _model(
    variance: str | VarianceEquation,
    y: Any,
    p: int | None,
    q: int | None,
    options: Mapping[str, Any],
) -> pm.Model:
    check_keywords("this model", options, GarchOptions.__annotations__)
    equation = variance_equation(variance, p, q, options.get("stationary"))
    data = with_regressors(univariate(y), "exog", options.get("exog"), "regressor")
    data = with_regressors(
        data, "variance_exog", options.get("variance_exog"), "variance_regressor"
    )
    if "variance_exog" in data:
        _check_variance_regressors(data["variance_exog"], equation)
    family = GarchFamily(
        mean=mean_equation(options, data),
        variance=equation,
        innovations=innovations.get(options.get("dist", "normal")),
        variance_regressors=data.sizes.get("variance_regressor", 0),
        initial_variance=initial_variance(options),
        priors=parse_priors(options.get("priors")),
    )
    return build_model(family, data, y)


@factory
@_documented("p : int, default 1\n    The number of lagged residuals.")
def arch(y: Any, p: int = 1, **options: Unpack[GarchOptions]) -> pm.Model:
    """Build Engle's ARCH(p) model, hₜ = `omega` + Σ `alpha`ᵢ e²ₜ₋ᵢ.

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> model = vz.arch(returns, p=3)
    """
    return _model("arch", y, p, 0, options)


@factory
@_documented()
def garch(y: Any, p: int = 1, q: int = 1, **options: Unpack[GarchOptions]) -> pm.Model:
    """Build the GARCH(p, q) model, hₜ = `omega` + Σ `alpha`ᵢ e²ₜ₋ᵢ + Σ `beta`ⱼ hₜ₋ⱼ.

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> model = vz.garch(returns, dist="t", ar=1, priors={"nu": pm.Gamma.dist(4, 0.5)})
    """
    return _model("garch", y, p, q, options)


@factory
@_documented()
def gjr_garch(y: Any, p: int = 1, q: int = 1, **options: Unpack[GarchOptions]) -> pm.Model:
    """Build the GJR-GARCH model, in which falls add more variance than rises.

    hₜ = `omega` + Σ (`alpha`ᵢ + `gamma`ᵢ [eₜ₋ᵢ < 0]) e²ₜ₋ᵢ + Σ `beta`ⱼ hₜ₋ⱼ

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> model = vz.gjr_garch(returns, dist="ged", priors={"alpha": 0.0})
    """
    return _model("gjr_garch", y, p, q, options)


@factory
@_documented()
def egarch(y: Any, p: int = 1, q: int = 1, **options: Unpack[GarchOptions]) -> pm.Model:
    """Build Nelson's exponential GARCH model, with z = e / √h.

    log hₜ = `omega` + Σ [`alpha`ᵢ (|zₜ₋ᵢ| - E|z|) + `gamma`ᵢ zₜ₋ᵢ] + Σ `beta`ⱼ log hₜ₋ⱼ

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> model = vz.egarch(returns, dist="skew_t")
    """
    return _model("egarch", y, p, q, options)


@factory
@_documented()
def aparch(y: Any, p: int = 1, q: int = 1, **options: Unpack[GarchOptions]) -> pm.Model:
    """Build the asymmetric power ARCH model, with σ = √h and the power δ = `delta`.

    σᵟₜ = `omega` + Σ `alpha`ᵢ (|eₜ₋ᵢ| - `gamma`ᵢ eₜ₋ᵢ)ᵟ + Σ `beta`ⱼ σᵟₜ₋ⱼ

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> model = vz.aparch(returns, dist="asym_laplace")
    """
    return _model("aparch", y, p, q, options)


@factory
@_documented()
def tarch(y: Any, p: int = 1, q: int = 1, **options: Unpack[GarchOptions]) -> pm.Model:
    """Build Zakoian's threshold model, APARCH with δ = 1.

    σₜ = `omega` + Σ `alpha`ᵢ (|eₜ₋ᵢ| - `gamma`ᵢ eₜ₋ᵢ) + Σ `beta`ⱼ σₜ₋ⱼ

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> model = vz.tarch(returns)
    """
    return _model("tarch", y, p, q, options)


@factory
@_documented()
def ts_garch(y: Any, p: int = 1, q: int = 1, **options: Unpack[GarchOptions]) -> pm.Model:
    """Build Taylor and Schwert's model, APARCH with δ = 1 and no γ.

    σₜ = `omega` + Σ `alpha`ᵢ |eₜ₋ᵢ| + Σ `beta`ⱼ σₜ₋ⱼ

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> model = vz.ts_garch(returns)
    """
    return _model("ts_garch", y, p, q, options)


@factory
@_documented(
    "p, q : int, default 1 and 0\n    The number of lagged residuals and of lagged variances."
)
def narch(y: Any, p: int = 1, q: int = 0, **options: Unpack[GarchOptions]) -> pm.Model:
    """Build Higgins and Bera's nonlinear ARCH model, APARCH with no γ and, by default, no β.

    σᵟₜ = `omega` + Σ `alpha`ᵢ |eₜ₋ᵢ|ᵟ + Σ `beta`ⱼ σᵟₜ₋ⱼ, with δ = `delta`

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> model = vz.narch(returns, p=2)
    """
    return _model("narch", y, p, q, options)


@_documented(
    f"{_ORDERS}\noffset : float, default 0.001\n"
    "    Keeps the logarithm finite at e = 0. Zero gives the textbook model, whose likelihood is\n"
    "    singular wherever `mu` equals an observation."
)
@factory
def log_garch(
    y: Any, p: int = 1, q: int = 1, *, offset: float = 0.001, **options: Unpack[GarchOptions]
) -> pm.Model:
    """Build the log-GARCH model, the limit of APARCH as δ → 0.

    log hₜ = `omega` + Σ `alpha`ᵢ log(e²ₜ₋ᵢ + `offset` hₜ₋ᵢ) + Σ `beta`ⱼ log hₜ₋ⱼ

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> model = vz.log_garch(returns)
    """
    offset = 0.0 if offset == 0 else number_between("offset", offset, 0, 1)
    return _model(LogGarch(offset=offset), y, p, q, options)


@factory
@_documented("equation : VarianceEquation\n    An instance of your own subclass, with its orders.")
def custom_garch(y: Any, equation: VarianceEquation, **options: Unpack[GarchOptions]) -> pm.Model:
    """Build a model of the GARCH family around a variance equation of your own.

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> from volzoo.equations import Aparch
    >>> model = vz.custom_garch(returns, Aparch(delta=1.5))
    """
    if not isinstance(equation, VarianceEquation):
        raise InputError(f"equation must be a VarianceEquation, not {equation!r}.")
    return _model(equation, y, None, None, options)
