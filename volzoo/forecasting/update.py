"""Bring a fit up to a new day, at a small part of the cost of fitting it again."""

import json
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from volzoo.base.errors import InputError, flag
from volzoo.base.messages import Message
from volzoo.core.fit import CUT, Fit, fit_of, posterior_of, refittable
from volzoo.core.specification import Specification
from volzoo.core.user_models.link import model_behind
from volzoo.core.user_models.recipes import recipe_of
from volzoo.forecasting.updated_data import Changes, updated_model, updated_specification
from volzoo.inference.diagnostics.convergence import converged
from volzoo.inference.driver import attempt
from volzoo.inference.missed_modes import MISSED
from volzoo.inference.ml.estimate import MLResult
from volzoo.inference.ml.maximum_likelihood import fit_ml
from volzoo.inference.ml.result_tree import as_tree
from volzoo.inference.samplers.base import Method, Plan, UnsuitedError
from volzoo.inference.samplers.carried import Carried
from volzoo.inference.sampling import FEWEST_TO_EXTEND, completed, sample
from volzoo.inference.shifting import LARGEST_ERROR

# The posterior's attribute that gives, in JSON, the periods of the last exact fit, and the squared
# error of the shifts since.
SHIFTED = "shifted_since"
# Shifts keep the posterior's width, which a tenth more data would narrow by a twentieth.
_MOST_GROWTH = 1.1
_HOW = {
    "unchanged": "The fit is unchanged.",
    "moved": "The draws were reweighted and moved.",
    "shifted": "The draws were shifted by the first-order effect of their weights.",
    "refitted": "The model was fitted again",
}


@dataclass(frozen=True)
class _Update:
    """An earlier result, and the settings for its successor."""

    result: Any
    rng: np.random.Generator
    log_likelihood: bool
    progressbar: bool
    fit_options: Mapping[str, Any]

    @property
    def _posterior(self) -> xr.Dataset:
        return posterior_of(self.result)

    @property
    def _method(self) -> str:
        return "two_step" if CUT in self._posterior.attrs else "auto"

    def refitted(self, model: pm.Model) -> Any:
        if isinstance(self.result, MLResult):
            options: dict[str, Any] = {"random_seed": self.rng, "progressbar": self.progressbar}
            return replace(
                fit_ml(model, **options | dict(self.fit_options)), _chosen=self.result._chosen
            )
        options = {
            "draws": self._posterior.sizes["draw"],
            "chains": self._posterior.sizes["chain"],
            "method": self._method,
            "log_likelihood": self.log_likelihood,
            "random_seed": self.rng,
            "progressbar": self.progressbar,
        }
        return sample(model, **options | dict(self.fit_options))

    def _moved(self, fit: Fit, new: Specification) -> xr.DataTree:
        (chains, draws), sampler = fit.sample_shape, Carried(fit, new)
        idata = attempt(sampler, Plan(draws, sampler.tune, chains, 1, False, self.rng))
        is_long = chains > 1 and len(fit) >= FEWEST_TO_EXTEND
        is_poor = is_long and not converged(idata, new.family.space.names)
        if is_poor or MISSED in idata["posterior"].attrs:
            raise UnsuitedError("the moved draws did not converge")
        return idata

    def _shifted(self, fit: Fit, new: Specification) -> xr.DataTree:
        earlier = json.dumps([len(fit.specification.series["y"]), 0.0])
        periods, error = json.loads(self._posterior.attrs.get(SHIFTED, earlier))
        if len(new.series["y"]) > _MOST_GROWTH * periods:
            raise UnsuitedError("the data have grown by a tenth since its last fit")
        sampler = new.family.samplers().get(self._method) or Method
        with np.errstate(all="ignore"):
            draws, added = sampler.shifted(fit, new)
        if not error + added <= LARGEST_ERROR**2:
            raise UnsuitedError("a shift of its draws would be too rough")
        shaped = {k: x.reshape(*fit.sample_shape, *x.shape[1:]) for k, x in draws.items()}
        posterior = new.label_parameters(shaped, ("chain", "draw")).assign_coords(fit.sample_coords)
        posterior.attrs = self._posterior.attrs | {SHIFTED: json.dumps([periods, error + added])}
        groups = {"posterior": posterior}
        if "sample_stats" in self.result:
            groups["sample_stats"] = self.result["sample_stats"].to_dataset()
        return xr.DataTree.from_dict(groups)

    def carried(self, fit: Fit, new: Specification) -> tuple[xr.DataTree, str]:
        """Return the result without a refit, and how it was made, or raise `UnsuitedError`."""
        if isinstance(self.result, MLResult):
            raise UnsuitedError("an estimate has no draws to move")
        is_exact = self._method == "auto" and Carried.suits(new)
        idata = self._moved(fit, new) if is_exact else self._shifted(fit, new)
        return completed(idata, new, self.log_likelihood), "moved" if is_exact else "shifted"


def _told(result: Any, changes: Changes, how: str, cause: str, shown: bool) -> Any:
    """Return the result with a note of what was done."""
    revised = f" and {changes.revised} revised" * bool(changes.revised)
    note = f"There are {changes.added} new row(s){revised}. {_HOW[how]}" + f", as {cause}." * bool(
        cause
    )
    if shown:
        print(note, file=sys.stderr)
    if isinstance(result, MLResult):
        return (
            result if how == "unchanged" else replace(result, message=Message(result.message, note))
        )
    result.attrs.update(update=how, update_note=note)
    return result


def update(
    fit: Any,
    data: Any,
    *,
    future: Mapping[str, Any] | None = None,
    refit: bool = False,
    log_likelihood: bool = False,
    fit_options: Mapping[str, Any] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Any:
    """Return the fit of the same model to data that run to a later day.

    Each draw θ gets the weight p(θ | new data) / p(θ | old data). The result's attribute `update`
    says what was done with those weights, and `update_note` says it in words.

    - "moved": they started new chains, which are exact. That is for up to 40 parameters.
    - "shifted": each draw was moved by their first-order effect. That is for larger models, for
      two steps, and for latent paths, whose own draws are left out. The model is fitted again
      before the estimated error passes 0.2 posterior standard deviations.
    - "refitted": the weights were too uneven, or this is an estimate or a model of your own.
    - "unchanged": the data hold nothing new.

    Parameters
    ----------
    fit : DataTree or a result of `fit_ml`
        It is left as it is. A model of your own must come from a `factory`.
    data : Series, DataFrame, array or list
        The refreshed table or only its new rows, as for `new_data` in `forecast`. A labelled earlier
        row that differs from the fit's takes its place, with a warning.
    future : dict, optional
        The regressors of the new rows, as for `forecast`.
    refit : bool
        Fit again in any case.
    log_likelihood : bool
        Store the pointwise log-likelihood, which `az.loo` needs.
    fit_options : dict, optional
        Keywords for `sample` or `fit_ml`, if the model is fitted again.
    random_seed : int or Generator, optional
        The same seed gives the same result.
    progressbar : bool
        Whether to say what was done, and to show a refit's progress.

    Returns
    -------
    DataTree or MLResult, which can be saved and updated again

    Examples
    --------
    >>> later = vz.datasets.sp500("2009-10-06", "2017-06-05")
    >>> today = vz.update(idata, later, random_seed=1, progressbar=False)
    >>> today.attrs["update_note"]
    'There are 1 new row(s). The draws were reweighted and moved.'
    """
    old, rng = fit_of(fit), np.random.default_rng(random_seed)
    work = _Update(fit, rng, flag("log_likelihood", log_likelihood), progressbar, fit_options or {})
    if (own := model_behind(as_tree(fit), None)) is not None:
        if (recipe := recipe_of(own)) is None:
            raise InputError(
                "This model cannot be built again on longer data.",
                "Decorate the function that builds it with @volzoo.factory.",
            )
        (model, changes), new = updated_model(recipe, old.specification, data, future), None
    else:
        new, changes = updated_specification(refittable(fit), data, future)
    if not (flag("refit", refit) or any(changes)):
        same = fit if isinstance(fit, MLResult) else fit.copy()
        return _told(same, changes, "unchanged", "", progressbar)
    cause = "that was asked for" if refit else "it is a model of your own"
    if new is not None and not refit:
        try:
            result, how = work.carried(old, new)
        except UnsuitedError as error:
            cause = str(error)
        else:
            return _told(result, changes, how, "", progressbar)
    result = work.refitted(model if new is None else new.build())
    return _told(result, changes, "refitted", cause, progressbar)
