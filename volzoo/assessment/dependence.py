"""How several assets move together, over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from volzoo.assessment.summaries import over_time
from volzoo.base.errors import InputError, listed, number_between
from volzoo.base.memory import check_memory
from volzoo.core.abilities import OwnPredictions, SeveralAssets, has, require
from volzoo.core.family import warn_if_approximate
from volzoo.core.fit import Fit, fit_of, warn_of_narrow_intervals

_DIMS = ("time", "asset", "other_asset")
# Where each draw's matrices take long, the mean too comes from only this many.
_DRAWS = 200


def _positions(argument: str, wanted: Any, labels: pd.Index) -> np.ndarray:
    if wanted is None:
        return np.arange(len(labels))
    wanted = [wanted] if np.ndim(wanted) == 0 else list(wanted)
    if not wanted or ((positions := labels.get_indexer(wanted)) < 0).any():
        raise InputError(f"{argument} must be among the assets, such as {listed(labels[:12])}.")
    return positions


def _periods(time: pd.Index, start: Any, end: Any) -> range:
    try:
        periods = range(len(time))[time.slice_indexer(start, end)]
    except (TypeError, ValueError, KeyError):
        periods = range(0)
    if not periods:
        raise InputError(
            f"start and end must take in some of the periods, {time[0]} to {time[-1]}."
        )
    return periods


def _by_stretches(
    fit: Fit, name: str, chosen: Any, periods: range, prob: float, draws: bool
) -> Any:
    """Return every draw, or the mean and its band, without ever holding all draws of all days."""
    family, tail = require(fit.family, OwnPredictions), (1 - number_between("prob", prob, 0, 1)) / 2
    shape = (len(fit) if draws else 3, len(periods), *(x.size for x in chosen))
    check_memory(np.prod(shape), f"These {name}s", "Ask for fewer, by assets, start or end.")
    found, done = np.empty(shape), 0
    for stretch in family.matrices(fit.draws, fit.specification.series, name, periods.start):
        part = stretch[:, : len(periods) - done, *chosen]
        if not draws:
            ordered, rank = np.sort(np.moveaxis(part, 0, -1)), tail * (len(fit) - 1)
            whole, share = int(rank), rank % 1
            ends = [x[..., whole : whole + 2] for x in (ordered, ordered[..., ::-1])]
            part = np.array(
                [part.mean(0), *(x[..., 0] + share * (x[..., -1] - x[..., 0]) for x in ends)]
            )
        found[:, done : (done := done + part.shape[1])] = part
        if done == len(periods):
            break
    return found


def _matrices(
    name: str, idata: Any, model: pm.Model | None, prob: float, draws: bool, *which: Any
) -> xr.DataArray:
    fit = fit_of(idata, model)
    warn_of_narrow_intervals(idata)
    return fit.renamed(_of_a_fit(name, fit.with_standard_names(), prob, draws, *which))


def _of_a_fit(name: str, fit: Fit, prob: float, draws: bool, *which: Any) -> xr.DataArray:
    fit = fit if draws else fit.thinned_for_filtering()
    family, specification, (assets, others, start, end) = fit.family, fit.specification, which
    require(family, SeveralAssets)
    if name == "covariance":
        warn_if_approximate(family, name, "the covariance")
    labels, periods = (
        specification.coords["asset"],
        _periods(specification.coords["time"], start, end),
    )
    rows = _positions("assets", assets, labels)
    columns = rows if others is None else _positions("other_assets", others, labels)
    places = dict(zip(_DIMS, (slice(periods.start, periods.stop), rows, columns), strict=True))
    if not has(family, OwnPredictions):

        def compute(batch: Any) -> np.ndarray:
            return family.paths(batch, specification.series, [name])[name]

        whole = over_time(fit, name, compute, _DIMS[1:], prob=prob, draws=draws)
        return whole if all(x is None for x in which) else whole.isel(places)
    fit = fit if draws else fit.thinned(_DRAWS)
    found = _by_stretches(fit, name, np.ix_(rows, columns), periods, prob, draws)
    coords = {dim: specification.coords[dim][x] for dim, x in places.items()}
    if draws:
        shaped = found.reshape(fit.sample_shape + found.shape[1:])
        return xr.DataArray(shaped, fit.sample_coords | coords, (*fit.sample_coords, *_DIMS), name)
    coords |= {"lower": (_DIMS, found[1]), "upper": (_DIMS, found[2])}
    return xr.DataArray(found[0], coords, _DIMS, name, {"prob": prob})


def correlations(
    idata: Any,
    *,
    prob: float = 0.9,
    draws: bool = False,
    model: pm.Model | None = None,
    assets: Sequence[Any] | None = None,
    other_assets: Sequence[Any] | None = None,
    start: Any = None,
    end: Any = None,
) -> xr.DataArray:
    """Return the conditional correlation matrix Corr(yₜ | past).

    The mean uses every draw, a batch at a time. The band uses as many evenly spaced draws as fit
    in 160 MB, and at least 100. For a large DCC, both use at most 200.

    Parameters
    ----------
    idata, prob, draws, model
        As for `volatility`.
    assets, other_assets : list, optional
        The matrix's rows, by default all; and its columns, by default the same.
    start, end : label, optional
        The first and the last period.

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
    return _matrices("correlation", idata, model, prob, draws, assets, other_assets, start, end)


def covariances(
    idata: Any,
    *,
    prob: float = 0.9,
    draws: bool = False,
    model: pm.Model | None = None,
    assets: Sequence[Any] | None = None,
    other_assets: Sequence[Any] | None = None,
    start: Any = None,
    end: Any = None,
) -> xr.DataArray:
    """Return the conditional covariance matrix Cov(yₜ | past), as `correlations` returns its own.

    Parameters
    ----------
    idata, prob, draws, model, assets, other_assets, start, end
        As for `correlations`.

    Examples
    --------
    >>> vz.covariances(vz.fit_ml(vz.dcc(panel))).dims
    ('time', 'asset', 'other_asset')
    """
    return _matrices("covariance", idata, model, prob, draws, assets, other_assets, start, end)
