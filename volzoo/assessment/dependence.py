"""How several assets move together, over time."""

from typing import Any

import pymc as pm
import xarray as xr

from volzoo.assessment.summaries import over_time
from volzoo.core.fit import fit_of
from volzoo.core.protocols import Layout, SeveralAssets, ask, require


def _matrices(
    name: str, idata: Any, model: pm.Model | None, prob: float, draws: bool
) -> xr.DataArray:
    fit = fit_of(idata, model) if draws else fit_of(idata, model).affordable()
    family, series = fit.family, fit.specification.series
    require(family, SeveralAssets)
    return over_time(
        fit,
        name,
        lambda batch: family.paths(batch, series, [name])[name],
        ask(family, Layout).path_dims(name),
        prob=prob,
        draws=draws,
    )


def correlations(
    idata: Any, *, prob: float = 0.9, draws: bool = False, model: pm.Model | None = None
) -> xr.DataArray:
    """Return the conditional correlation matrix Corr(yₜ | past).

    The mean uses every draw, a batch at a time. The band uses as many evenly spaced draws as fit
    in 160 MB, and at least 100.

    Parameters
    ----------
    idata, prob, draws, model
        As for `volatility`.

    Returns
    -------
    DataArray over `time`, `asset` and `other_asset`
        The posterior mean. Its coordinates `lower` and `upper` hold the band.

    Examples
    --------
    >>> path = vz.correlations(vz.fit_ml(vz.dcc(panel))).sel(asset="sp500", other_asset="nasdaq")
    >>> bool((path > 0.5).all())
    True
    """
    return _matrices("correlation", idata, model, prob, draws)


def covariances(
    idata: Any, *, prob: float = 0.9, draws: bool = False, model: pm.Model | None = None
) -> xr.DataArray:
    """Return the conditional covariance matrix Cov(yₜ | past), as `correlations` returns its own.

    Parameters
    ----------
    idata, prob, draws, model
        As for `volatility`.

    Examples
    --------
    >>> vz.covariances(vz.fit_ml(vz.dcc(panel))).dims
    ('time', 'asset', 'other_asset')
    """
    return _matrices("covariance", idata, model, prob, draws)
