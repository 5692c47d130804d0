"""What the information criteria need of a fit, whether of a zoo model or of any other."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_observations

from volzoo.base.errors import ApproximationWarning, InputError, listed, warn
from volzoo.core.fit import fit_of, posterior_of
from volzoo.core.protocols import CostlyLikelihood, DiscreteOrders, ask
from volzoo.core.specification import find_specification
from volzoo.inference.model_posterior import ModelPosterior
from volzoo.inference.sampling import pointwise_log_likelihood


@dataclass(frozen=True)
class Deviance:
    """Log-likelihoods by draw and period, and the parameters by chain, draw and element.

    `size` is the number of parameters, and `error` the Monte Carlo error of one deviance.
    """

    terms: np.ndarray
    at_the_mean: float
    parameters: np.ndarray
    size: float
    error: float = 0.0


class ZooFit:
    def __init__(self, idata: xr.DataTree, model: pm.Model | None) -> None:
        self._idata, self._model, self._fit = idata, model, fit_of(idata, model)
        self.observations: np.ndarray | None = self._fit.specification.series["y"]
        self.time: pd.Index | None = self._fit.specification.coords["time"]

    def _stored_terms(self) -> xr.DataArray | None:
        """Return the stored log-likelihood, if it is still that of these draws and periods."""
        if "log_likelihood" not in self._idata or "y" not in self._idata["log_likelihood"]:
            return None
        terms, specification = self._idata["log_likelihood"].dataset["y"], self._fit.specification
        time = specification.coords["time"][specification.observed]
        labels = self._fit.affordable().sample_coords | {"time": time}
        return terms if all(terms[k].to_index().equals(x) for k, x in labels.items()) else None

    def deviance(self) -> Deviance:
        posterior_of(self._idata)
        fit, family = self._fit, self._fit.family
        terms = self._stored_terms() if self._model is None else None
        terms = pointwise_log_likelihood(self._idata, self._model) if terms is None else terms
        units = family.space.data_units(fit.draws, fit.specification.statistics)
        flags = ask(family, DiscreteOrders).in_use(fit.draws)
        unused = sum((~x).sum(axis=1).mean() for name, x in flags.items() if name in fit.draws)
        return Deviance(
            terms.transpose("chain", "draw", "time").values.reshape(-1, terms.sizes["time"]),
            -2 * fit.mean().path("loglik").sum(),
            np.dstack(
                [(fit.draws[k] / x).reshape(*fit.sample_shape, -1) for k, x in units.items()]
            ),
            float(family.space.continuous.sum() - unused),
            2 * ask(family, CostlyLikelihood).loglik_error(fit.draws, fit.specification.series),
        )


class ModelFit:
    """The periods are the first axis of each observed variable, one variable after another."""

    time = None

    def __init__(self, idata: xr.DataTree, model: pm.Model) -> None:
        self._draws, self._posterior = posterior_of(idata), ModelPosterior(model)
        if discrete := [x.name for x in model.discrete_value_vars]:
            raise InputError(
                f"Criteria need continuous parameters, and {listed(discrete)} is discrete. Sum it out "
                "of the likelihood, or use arviz.loo."
            )
        if not self._posterior.likelihood_names:
            raise InputError(
                "The model has no likelihood by period. Give a variable observed=, or give one "
                "Potential the log density of each period rather than their sum."
            )

    @cached_property
    def observations(self) -> np.ndarray | None:
        found = [np.atleast_1d(x) for x in find_observations(self._posterior.model).values()]
        if len(found) < 2:
            return found[0] if found else None
        return np.concatenate(found, axis=0 if len({x.shape[1:] for x in found}) == 1 else None)

    def deviance(self) -> Deviance:
        posterior = self._posterior
        if latent := [x.name for x in posterior.coordinates.time_axes]:
            warn(
                f"These criteria take the latent series {listed(latent)} as given, so they flatter the "
                "model beside one whose likelihood integrates it out, as volzoo.sv's does.",
                ApproximationWarning,
            )
        draws = posterior.draws_in(self._draws)
        with_mean = {
            x: np.concatenate([rows, rows.mean(axis=0)[None]]) for x, rows in draws.items()
        }
        function = posterior.function_of(
            {k: posterior.terms[k] for k in posterior.likelihood_names}
        )
        parts = function(points := posterior.points_of(with_mean)).values()
        terms = np.column_stack([x.sum(axis=tuple(range(2, x.ndim))) for x in parts])
        shape = self._draws.sizes["chain"], self._draws.sizes["draw"], -1
        parameters = np.dstack([rows.reshape(shape) for rows in draws.values()])
        return Deviance(terms[:-1], -2 * terms[-1].sum(), parameters, points.shape[1])


def comparable_fit(idata: xr.DataTree, model: pm.Model | None) -> ZooFit | ModelFit:
    if model is None or find_specification(model) is not None:
        return ZooFit(idata, model)
    return ModelFit(idata, model)
