"""The switching family's model factories."""

from collections.abc import Mapping
from typing import Any, Literal, TypedDict, Unpack

import pymc as pm
import xarray as xr

from volzoo import innovations
from volzoo.base.errors import InputError, check_keywords, flag, whole_number
from volzoo.core.data import univariate, with_regressors
from volzoo.core.embedding import factory
from volzoo.equations.base import VarianceEquation
from volzoo.equations.registry import variance_equation
from volzoo.families.shared.markov_chain import MOST_REGIMES
from volzoo.families.shared.options import (
    build_mixture,
    initial_variance,
    mean_equation,
)
from volzoo.families.switching.garch_with_regimes import GarchWithRegimes
from volzoo.families.switching.hamilton import SwitchingVariance
from volzoo.families.switching.parallel import ParallelGarch
from volzoo.families.switching.path_dependent import PathDependentGarch
from volzoo.parameters import parse_priors


class SwitchingOptions(TypedDict, total=False):
    dist: str | innovations.Innovations
    mean: Literal["constant", "zero"]
    exog: Any
    priors: Mapping[str, Any] | None


class SwitchingGarchOptions(SwitchingOptions, total=False):
    ar: int
    ma: int
    stationary: bool
    initial_variance: float | None


def _shared(data: xr.Dataset, regimes: int, options: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "regimes": whole_number("regimes", regimes, 2, MOST_REGIMES),
        "mean": mean_equation(options, data),
        "innovations": innovations.get(options.get("dist", "normal")),
        "priors": parse_priors(options.get("priors")),
    }


@factory
def switching_variance(
    y: Any, regimes: int = 2, *, switching_mean: bool = False, **options: Unpack[SwitchingOptions]
) -> pm.Model:
    """Build the Markov-switching variance model, yₜ = `mu` + x'`coef` + `sigma`(sₜ) zₜ.

    P(sₜ = j | sₜ₋₁ = i) = `transition`[i, j], and s₁ has the stationary distribution. Regimes count
    from 0, in ascending order of `sigma`, and are summed out by Hamilton's filter.

    Parameters
    ----------
    y : Series, DataArray, array or list
        Missing values are skipped by the filter.
    regimes : int
    switching_mean : bool
        Give each regime its own `mu`.
    dist, mean, exog, priors
        As for `garch`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> model = vz.switching_variance(returns, regimes=3, dist="t")
    """
    check_keywords("switching_variance", options, SwitchingOptions.__annotations__)
    if flag("switching_mean", switching_mean) and options.get("mean") == "zero":
        raise InputError(
            'switching_mean=True needs a mean, but mean="zero". Leave one of them out.'
        )
    data = with_regressors(
        univariate(y, allow_missing=True), "exog", options.get("exog"), "regressor"
    )
    family = SwitchingVariance(
        switching_mean=bool(switching_mean), **_shared(data, regimes, options)
    )
    return build_mixture(family, data, y)


def _regime_garch(
    kind: type[GarchWithRegimes],
    y: Any,
    regimes: int,
    equation: tuple[str | VarianceEquation, int | None, int | None],
    options: Mapping[str, Any],
) -> pm.Model:
    check_keywords("this model", options, SwitchingGarchOptions.__annotations__)
    data = with_regressors(univariate(y), "exog", options.get("exog"), "regressor")
    family = kind(
        variance=variance_equation(*equation, options.get("stationary")),
        initial_variance=initial_variance(options),
        **_shared(data, regimes, options),
    )
    return build_mixture(family, data, y)


@factory
def sw_garch(
    y: Any, regimes: int = 2, p: int = 1, q: int = 1, **options: Unpack[SwitchingGarchOptions]
) -> pm.Model:
    """Build SW-GARCH, hₜ = `omega`(sₜ) + Σ `alpha`ᵢ e²ₜ₋ᵢ + Σ `beta`ⱼ hₜ₋ⱼ.

    The regimes follow the chain `transition`, count from 0 in ascending order of `omega`, and are
    sampled as `regime_path`, since hₜ depends on all of them.

    Parameters
    ----------
    y : Series, DataArray, array or list
    regimes : int
    p, q, dist, mean, ar, ma, exog, priors, stationary, initial_variance
        As for `garch`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> model = vz.sw_garch(returns, dist="asym_laplace")
    """
    return _regime_garch(PathDependentGarch, y, regimes, ("garch", p, q), options)


@factory
def sw_aparch(
    y: Any, regimes: int = 2, p: int = 1, q: int = 1, **options: Unpack[SwitchingGarchOptions]
) -> pm.Model:
    """Build SW-APARCH, σᵟₜ = `omega`(sₜ) + Σ `alpha`ᵢ (|eₜ₋ᵢ| - `gamma`ᵢ eₜ₋ᵢ)ᵟ + Σ `beta`ⱼ σᵟₜ₋ⱼ.

    Parameters
    ----------
    y, regimes, p, q, dist, mean, ar, ma, exog, priors, stationary, initial_variance
        As for `sw_garch`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> model = vz.sw_aparch(returns, priors={"delta": 2})
    """
    return _regime_garch(PathDependentGarch, y, regimes, ("aparch", p, q), options)


@factory
def ms_garch(
    y: Any,
    regimes: int = 2,
    variance: str | VarianceEquation = "garch",
    *,
    p: int | None = None,
    q: int | None = None,
    **options: Unpack[SwitchingGarchOptions],
) -> pm.Model:
    """Build the Markov-switching GARCH model of Haas, Mittnik and Paolella (2004).

    Each regime k runs its own path, hₖ,ₜ = `omega`ₖ + `alpha`ₖ e²ₜ₋₁ + `beta`ₖ hₖ,ₜ₋₁ for GARCH, and
    eₜ = √h zₜ with the h of the current regime. Regimes follow the chain `transition`, count from 0
    in ascending order of their own long-run variance, and are summed out.

    Parameters
    ----------
    y : Series, DataArray, array or list
    regimes : int
    variance : str or VarianceEquation
        "arch", "garch", "gjr", "egarch", "aparch", "tarch", "ts_garch", "narch" or "log_garch".
    p, q, dist, mean, ar, ma, exog, priors, stationary, initial_variance
        As for `garch`. The mean and the innovations' shape are common to the regimes.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> model = vz.ms_garch(returns, variance="gjr", dist="t")
    """
    return _regime_garch(ParallelGarch, y, regimes, (variance, p, q), options)
