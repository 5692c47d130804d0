"""Simulate the future from a fitted model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from volzoo.errors import DataWarning, InputError, check_memory, warn, whole_number
from volzoo.families.family import Arrays, joined
from volzoo.families.fit import Fit, fit_of
from volzoo.forecasting.fresh import continuation
from volzoo.forecasting.mixture import Mixture

_PATHS_FROM_A_POINT, _LONGEST_HORIZON = 4000, 10_000


def _first_step(forecast: xr.Dataset) -> np.ndarray:
    """Return a fingerprint of the paths at horizon 1."""
    y = (
        forecast["y"].values[..., forecast["horizon"].values == 1]
        if forecast["y"].ndim
        else np.empty(0)
    )
    return np.array([y.size, np.abs(y).sum()])


def with_mixture(forecast: xr.Dataset, mixture: Mixture) -> xr.Dataset:
    return forecast.assign_attrs(
        mixture.to_attrs(), mixture_check=_first_step(forecast.transpose(..., "horizon"))
    )


def mixture_in(forecast: Any) -> Mixture | None:
    """Return the exact distribution at horizon 1, unless the paths have been selected or changed."""
    if (
        not isinstance(forecast, xr.Dataset)
        or "y" not in forecast
        or "horizon" not in forecast.dims
    ):
        raise InputError(
            f"forecast must be what volzoo.forecast returns, not {type(forecast).__name__}."
        )
    check = forecast.attrs.get("mixture_check", np.nan)
    intact = np.allclose(check, _first_step(forecast.transpose(..., "horizon")), rtol=1e-9, atol=0)
    return Mixture.from_attrs(forecast.attrs) if intact else None


def _expectations(source: Fit, series: Arrays, later: Arrays) -> Arrays:
    fitted = source.specification.series
    parts = [source.family.expectations(x, series, later, fitted) for x in source.batches()]
    return {name: np.concatenate([x[name] for x in parts]).mean(axis=0) for name in parts[0]}


def forecast(
    idata: Any,
    horizon: int = 1,
    new_data: Any = None,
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
    new_data : Series, DataFrame, array or list, optional
        Observations after the fitted ones. They are filtered with the existing draws, and the
        forecast starts from the last of them.
    future : dict, optional
        By the factory's keyword, such as `exog`, the rows after the fitted data: for `new_data`,
        and then for the horizon.
    given : dict, optional
        Use only the draws with these values, such as ``{"order": 11, "delay": 3}``. By default the
        forecast averages over orders and delays.
    random_seed : int or Generator, optional
    model : pymc.Model, optional
        For a result of plain `pymc.sample`.

    Returns
    -------
    Dataset
        `y`, its conditional `mean` and `variance` (and `covariance`), and any latent paths, by
        `chain`, `draw` and `horizon`, which counts periods after the coordinate `origin`.
        `expected_variance` and any `regime_probability` are averages by `horizon`; their attribute
        `method` is "analytic" or "simulated". `explosive` flags the draws whose process is
        unstable; they are kept, with a warning.

    Examples
    --------
    >>> vz.forecast(idata, horizon=10, random_seed=1)["y"].shape
    (4, 1000, 10)
    """
    fit, horizon = (
        fit_of(idata, model).given(given),
        whole_number("horizon", horizon, 1, _LONGEST_HORIZON),
    )
    source, specification, family = fit.affordable(), fit.specification, fit.family
    coords = {
        "chain": pd.RangeIndex(1),
        "draw": pd.RangeIndex(_PATHS_FROM_A_POINT),
    } | fit.sample_coords
    fit, rng = replace(fit, sample_coords=coords), np.random.default_rng(random_seed)
    series, later, origin = continuation(specification, horizon, new_data, future)
    check_memory(
        len(fit) * horizon * (3 + 2 * family.width),
        "These paths",
        "Lower horizon, or use fewer draws",
    )
    # Where filtering is costly, one draw stands in for its neighbours.
    copies = -(-len(fit) // len(source))

    def by_draw(batches: list[np.ndarray]) -> np.ndarray:
        chains = np.concatenate(batches).reshape(len(coords["chain"]), -1, *batches[0].shape[1:])
        return chains[:, : len(coords["draw"])].reshape(len(fit), *chains.shape[2:])

    batches = [
        family.forecast(x, series, later, rng, specification.series, copies)
        for x in source.batches()
    ]
    paths = {name: by_draw([batch[name] for batch in batches]) for name in batches[0]}
    explosive = by_draw(
        [family.explosive(x, specification.series).repeat(copies) for x in source.batches()]
    )
    explosive |= ~np.isfinite(paths["y"]).reshape(len(fit), -1).all(axis=1)
    if explosive.any():
        warn(
            f"{explosive.sum()} of {len(fit)} draws are explosive. They are kept, and flagged by "
            "`explosive`; quantiles bear them better than means.",
            DataWarning,
        )
    variables = {k: fit.label(x, ["horizon", *family.path_dims(k)]) for k, x in paths.items()}
    exact = _expectations(source, series, later)
    for name, values in ({"variance": paths["variance"].mean(axis=0)} | exact).items():
        average = specification.label(values, ("horizon", *family.path_dims(name)))
        average.attrs["method"] = "analytic" if name in exact else "simulated"
        variables["expected_variance" if name == "variance" else name] = average
    labels = {"horizon": np.arange(1, horizon + 1), "origin": origin}
    result = xr.Dataset(variables | {"explosive": fit.label(explosive, [])}, labels)
    return with_mixture(result, Mixture.of_fit(source, joined(series, later, 1), len(series["y"])))
