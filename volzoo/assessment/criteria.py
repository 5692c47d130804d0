"""Information criteria, and the comparison of fits by them."""

from collections.abc import Mapping

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from arviz_stats.base import array_stats
from arviz_stats.utils import ELPDDataLOO

from volzoo.assessment.leave_one_out import Pointwise, leave_one_out
from volzoo.base.errors import ConvergenceWarning, InputError, check_choice, warn
from volzoo.base.time_labels import row_label
from volzoo.core.fit import Fit, fit_of, posterior_of
from volzoo.core.protocols import CostlyLikelihood, DiscreteOrders, ask
from volzoo.inference.sampling import pointwise_log_likelihood

_LARGEST_PARETO_K = 0.7
_CRITERIA = ("dic", "waic", "looic", "eaic", "ebic")


def _parameter_count(fit: Fit) -> float:
    """Return the mean number of continuous parameters in use."""
    flags = ask(fit.family, DiscreteOrders).in_use(fit.draws)
    unused = sum((~x).sum(axis=1).mean() for name, x in flags.items() if name in fit.draws)
    return float(fit.family.space.continuous.sum() - unused)


def _stored_terms(idata: xr.DataTree, fit: Fit) -> xr.DataArray | None:
    """Return the stored log-likelihood, if it is still that of these draws and periods."""
    if "log_likelihood" not in idata or "y" not in idata["log_likelihood"]:
        return None
    terms, specification = idata["log_likelihood"].dataset["y"], fit.specification
    labels = fit.affordable().sample_coords | {
        "time": specification.coords["time"][specification.observed]
    }
    return terms if all(terms.get_index(k).equals(x) for k, x in labels.items()) else None


def _criteria(idata: xr.DataTree, model: pm.Model | None) -> tuple[pd.Series, Pointwise]:
    posterior_of(idata)
    fit = fit_of(idata, model)
    terms = _stored_terms(idata, fit) if model is None else None
    terms = pointwise_log_likelihood(idata, model) if terms is None else terms
    flat = terms.transpose("chain", "draw", "time").values.reshape(-1, terms.sizes["time"])
    if not np.isfinite(flat).all():
        raise InputError(
            "Some draws have no finite likelihood: the posterior is degenerate, as when many returns "
            "are exactly zero. Heed the fit's warnings."
        )
    mean_deviance = -2 * flat.sum(axis=1).mean()
    deviance_at_mean = -2 * fit.mean().path("loglik").sum()
    error = 2 * ask(fit.family, CostlyLikelihood).loglik_error(fit.draws, fit.specification.series)
    if deviance_at_mean > mean_deviance + error:
        warn(
            "DIC is meaningless here: the posterior mean fits worse than a typical draw, as happens "
            "when the posterior is curved or has several modes. Use looic or waic.",
            ConvergenceWarning,
        )
    units = fit.family.space.data_units(fit.draws, fit.specification.statistics)
    draws = np.dstack([(fit.draws[k] / x).reshape(*fit.sample_shape, -1) for k, x in units.items()])
    efficiency = (
        array_stats.ess(draws, 0, 1, method="mean").mean() / len(fit) if len(draws) > 1 else 1.0
    )
    loo, size = (
        leave_one_out(flat, np.nan_to_num(efficiency, nan=1.0)),
        _parameter_count(fit),
    )
    if (doubtful := loo.pareto_k > _LARGEST_PARETO_K).any():
        warn(
            f"looic is unreliable at {doubtful.sum()} observation(s), whose Pareto k is above "
            f"{_LARGEST_PARETO_K}. A heavier-tailed model, or lfo_cv, may help.",
            ConvergenceWarning,
        )
    values = {
        "dic": 2 * mean_deviance - deviance_at_mean,
        "waic": -2 * (loo.fitted - loo.variance).sum(),
        "looic": -2 * loo.elpd.sum(),
        "eaic": mean_deviance + 2 * size,
        "ebic": mean_deviance + np.log(flat.shape[1]) * size,
    }
    series = pd.Series(values, dtype=float)
    series.attrs["mc_error"] = error
    return series, loo


def criteria(idata: xr.DataTree, *, model: pm.Model | None = None) -> pd.Series:
    """Return five information criteria on the deviance scale, where lower is better.

    With D(θ) = -2 Σₜ log p(yₜ | past, θ), its posterior mean D̄, k parameters and n observations:
    `dic` is 2 D̄ - D(θ̄); `waic` is -2 Σₜ (log E pₜ - Var log pₜ); `looic` is -2 times the elpd
    of Pareto-smoothed leave-one-out; `eaic` is D̄ + 2 k; `ebic` is D̄ + k log n.

    Parameters
    ----------
    idata : DataTree
    model : pymc.Model, optional
        For a result of plain `pymc.sample`.

    Returns
    -------
    Series
        Where a particle filter gives the likelihood, ``.attrs["mc_error"]`` is the standard
        deviation of its error in one deviance.

    Examples
    --------
    >>> list(vz.criteria(idata).index)
    ['dic', 'waic', 'looic', 'eaic', 'ebic']
    """
    return _criteria(idata, model)[0]


def _check_same_observations(fits: Mapping[str, Fit]) -> None:
    (first_name, first), *others = fits.items()
    reference = first.specification.series["y"]
    for name, fit in others:
        y = fit.specification.series["y"]
        if y.shape != reference.shape:
            reason = f"their shapes are {reference.shape} and {y.shape}"
        elif (differs := ~np.isclose(y, reference, rtol=1e-9, atol=0, equal_nan=True)).any():
            where = row_label(first.specification.coords["time"], int(np.argwhere(differs)[0, 0]))
            reason = f"they first differ at {where}"
        else:
            continue
        raise InputError(
            f"{first_name!r} and {name!r} were fitted to different observations: {reason}. "
            "Criteria compare only on the same data, in the same unit, after the same presample."
        )


def _stacking_weights(loos: Mapping[str, Pointwise]) -> pd.Series:
    def for_arviz(loo: Pointwise) -> ELPDDataLOO:
        return ELPDDataLOO(
            elpd=loo.elpd.sum(),
            se=np.sqrt(len(loo.elpd) * loo.elpd.var()),
            p=(loo.fitted - loo.elpd).sum(),
            n_samples=0,
            n_data_points=len(loo.elpd),
            scale="log",
            warning=False,
            good_k=_LARGEST_PARETO_K,
            elpd_i=xr.DataArray(loo.elpd, dims="time"),
            pareto_k=xr.DataArray(loo.pareto_k, dims="time"),
        )

    return az.compare({name: for_arviz(x) for name, x in loos.items()}, round_to="none")["weight"]


def compare(
    fits: Mapping[str, xr.DataTree],
    criterion: str = "looic",
    *,
    model: Mapping[str, pm.Model] | None = None,
) -> pd.DataFrame:
    """Rank fits to the same observations, best first.

    Parameters
    ----------
    fits : dict
        Results of `sample`, by name.
    criterion : {"looic", "dic", "waic", "eaic", "ebic"}
        What to sort by.
    model : dict, optional
        By name, the models of any results of plain `pymc.sample`.

    Returns
    -------
    DataFrame
        The five `criteria`; `looic_diff`, the distance from the best `looic`, and its standard
        error `looic_diff_se`; `p_loo`, the effective number of parameters; the stacking `weight`;
        `pareto_k`, the largest shape, above 0.7 of which `looic` is unreliable; and `mc_error`, as
        for `criteria`.

    Examples
    --------
    >>> plain = vz.sample(vz.garch(returns), random_seed=1, progressbar=False)
    >>> list(vz.compare({"garch": plain, "gjr-t": idata}).index)
    ['gjr-t', 'garch']
    """
    check_choice("criterion", criterion, _CRITERIA)
    if not isinstance(fits, Mapping) or not fits:
        raise InputError('compare takes named fits, such as {"garch": idata, "gjr": other}.')
    models = model or {}
    _check_same_observations({name: fit_of(x, models.get(name)) for name, x in fits.items()})
    results = {name: _criteria(idata, models.get(name)) for name, idata in fits.items()}
    table = pd.DataFrame({name: values for name, (values, _) in results.items()}).T
    loos = {name: loo for name, (_, loo) in results.items()}
    best = loos[table["looic"].idxmin()].elpd
    table["looic_diff"] = table["looic"] - table["looic"].min()
    table["looic_diff_se"] = [2 * np.sqrt(len(best) * np.var(x.elpd - best)) for x in loos.values()]
    table["p_loo"] = [(loo.fitted - loo.elpd).sum() for loo in loos.values()]
    table["weight"] = _stacking_weights(loos) if len(loos) > 1 else 1.0
    table["pareto_k"] = [np.fmax.reduce(loo.pareto_k) for loo in loos.values()]
    table["mc_error"] = [values.attrs["mc_error"] for values, _ in results.values()]
    return table.sort_values(criterion)
