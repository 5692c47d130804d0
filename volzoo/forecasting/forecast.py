"""Simulate the future from a fitted model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from volzoo.errors import DataWarning, warn, whole_number
from volzoo.families.fit import fit_of

_PATHS_FROM_A_POINT = 4000


def forecast(
    idata: Any,
    horizon: int = 1,
    *,
    future: Mapping[str, Any] | None = None,
    given: Mapping[str, int] | None = None,
    random_seed: Any = None,
    model: pm.Model | None = None,
) -> xr.Dataset:
    """Draw paths from p(yₙ₊₁, ..., yₙ₊ₕ | y), one for each draw of the parameters.

    Parameters
    ----------
    idata : DataTree or a result of `fit_ml`
        A point estimate gives 4,000 paths, without parameter uncertainty.
    horizon : int
    future : dict, optional
        The coming rows of `exog`, `variance_exog` or `transition_variable`, if the model has them.
    given : dict, optional
        Use only the draws with these values, such as ``{"order": 11, "delay": 3}``. By default the
        forecast averages over orders and delays.
    random_seed : int or Generator, optional
    model : pymc.Model, optional
        For a result of plain `pymc.sample`.

    Returns
    -------
    Dataset
        `y`, its conditional `mean` and `variance`, and any latent paths, by `chain`, `draw` and
        `horizon` (from 1). The coordinate `origin` is the last observation's label. `explosive`
        flags the draws whose process is unstable; they are kept, with a warning.

    Examples
    --------
    >>> vz.forecast(idata, horizon=10, random_seed=1)["y"].shape
    (4, 1000, 10)
    """
    fit, horizon = fit_of(idata, model).given(given), whole_number("horizon", horizon, 1)
    if not fit.sample_coords:
        fit = fit.select(np.zeros(_PATHS_FROM_A_POINT, dtype=int))
    fit = replace(fit, sample_coords={"chain": pd.RangeIndex(1)} | fit.sample_coords)
    family, series, rng = fit.family, fit.specification.series, np.random.default_rng(random_seed)
    later = family.future_series(series, horizon, future or {})
    batches = [family.forecast(draws, series, later, rng) for draws in fit.batches()]
    paths = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    explosive = np.concatenate([family.explosive(draws, series) for draws in fit.batches()])
    explosive |= ~np.isfinite(paths["y"]).reshape(len(fit), -1).all(axis=1)
    if explosive.any():
        warn(
            f"{explosive.sum()} of {len(fit)} draws are explosive. They are kept, and flagged by "
            "`explosive`; quantiles bear them better than means.",
            DataWarning,
        )
    variables = {
        name: fit.label(x, ["horizon", *family.path_dims(name)]) for name, x in paths.items()
    }
    coords = {"horizon": np.arange(1, horizon + 1), "origin": fit.specification.coords["time"][-1]}
    return xr.Dataset(variables | {"explosive": fit.label(explosive, [])}, coords)
