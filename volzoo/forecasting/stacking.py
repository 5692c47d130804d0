"""Pool the forecasts of several fits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from volzoo.errors import InputError, listed
from volzoo.forecasting.forecast import mixture_in, with_mixture
from volzoo.forecasting.mixture import Mixture


def _shares(weights: Any, names: list[str]) -> np.ndarray:
    weights = weights["weight"] if isinstance(weights, pd.DataFrame) else weights
    if not isinstance(weights, Mapping | pd.Series) or set(weights.keys()) != set(names):
        raise InputError(f"weights must be the table of compare, or name each of {listed(names)}.")
    shares = np.array([weights[name] for name in names], dtype=float)
    if not (shares >= 0).all() or abs(shares.sum() - 1) > 1e-3:
        raise InputError("weights must be non-negative and sum to 1.")
    return shares / shares.sum()


def combine_forecasts(forecasts: Mapping[str, xr.Dataset], weights: Any) -> xr.Dataset:
    """Return the forecast whose distribution is Σ wₖ pₖ.

    Parameters
    ----------
    forecasts : dict
        Results of `forecast` from one origin, by name.
    weights : DataFrame, Series or dict
        The table of `compare`, whose stacking weights are taken, or weights by name.

    Returns
    -------
    Dataset
        The variables that all have. Each forecast gives its share of the paths, and the coordinate
        `model` says which.

    Examples
    --------
    >>> fits = {"gjr": idata, "garch": vz.sample(vz.garch(returns), random_seed=1, progressbar=False)}
    >>> each = {name: vz.forecast(fit, 5) for name, fit in fits.items()}
    >>> vz.combine_forecasts(each, vz.compare(fits))["y"].shape
    (1, 4000, 5)
    """
    if not isinstance(forecasts, dict) or not forecasts:
        raise InputError('combine_forecasts takes named forecasts, such as {"garch": paths}.')
    mixtures, shares = (
        [mixture_in(x) for x in forecasts.values()],
        _shares(weights, list(forecasts)),
    )
    first, *others = forecasts.values()
    for name in ("origin", "horizon", "asset"):
        if any(not np.array_equal(x.coords.get(name), first.coords.get(name)) for x in others):
            raise InputError(f"The forecasts differ in their {name}, so they cannot be pooled.")
    shared = [
        k
        for k in ("y", "mean", "variance", "covariance", "explosive")
        if all(k in x for x in forecasts.values())
    ]
    total = min(x["explosive"].size for x in forecasts.values())
    counts, parts = np.diff(np.rint(total * np.cumsum(shares)), prepend=0).astype(int), []
    for (name, paths), count in zip(forecasts.items(), counts, strict=True):
        spaced = np.linspace(0, paths["explosive"].size - 1, count).astype(int)
        chain, draw = (xr.Variable("path", x) for x in np.divmod(spaced, paths.sizes["draw"]))
        chosen = paths[shared].isel(chain=chain, draw=draw).drop_vars(["chain", "draw"])
        parts.append(chosen.assign_coords(model=("path", np.full(count, str(name)))))
    pooled = xr.concat(parts, "path").rename(path="draw").assign_coords(draw=np.arange(total))
    pooled = pooled.expand_dims(chain=[0]).drop_attrs()
    pooled["expected_variance"] = sum(
        w * x["expected_variance"] for w, x in zip(shares, forecasts.values(), strict=True) if w
    )
    if None in mixtures:
        return pooled
    weighted = (x.weighted(w) for x, w in zip(mixtures, shares, strict=True) if x and w)
    return with_mixture(pooled, Mixture(tuple(part for x in weighted for part in x.parts)))
