"""From the sampled vectors of any PyMC model to the groups of its result."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations

from volzoo.base.errors import InputError, keeping_the_draws, listed
from volzoo.base.imports import imported
from volzoo.base.memory import check_memory
from volzoo.inference.model_posterior import ModelPosterior
from volzoo.native.traced import LONG


def path_names(idata: xr.DataTree, model: pm.Model) -> set[str]:
    """Name the Deterministics that have a value for each period."""
    found = (idata["posterior"].get(x.name) for x in model.deterministics)
    return {str(x.name) for x in found if x is not None and max(x.shape[2:], default=0) > LONG}


class ModelReport:
    """Compiles, before sampling, all that is to be computed from the draws."""

    def __init__(
        self, posterior: ModelPosterior, names: Iterable[str] | None, log_likelihood: bool
    ) -> None:
        self._posterior, model = posterior, posterior.model
        free, derived = model.free_RVs, model.deterministics
        if names is not None:
            if unknown := set(names) - {x.name for x in (*free, *derived)}:
                raise InputError(f"var_names has {listed(sorted(unknown))}, which the model lacks.")
            free, derived = ([x for x in some if x.name in names] for some in (free, derived))
        terms = {k: posterior.terms[k] for k in posterior.likelihood_names if log_likelihood}
        self._free = posterior.values_of(free) if free else lambda points: {}
        self._derived = posterior.values_of(derived) if derived else lambda points: {}
        self._terms = posterior.function_of(terms) if terms else lambda points: {}

    def check_room(self, draws: int) -> None:
        point = self._posterior.coordinates.join(self._posterior.example)[None]
        parts = (x for f in (self._free, self._derived, self._terms) for x in f(point).values())
        check_memory(
            draws * (2 * point.size + sum(x.size for x in parts)),
            "This fit's output",
            "Use log_likelihood=False, fewer draws, or var_names= to keep fewer Deterministics",
        )

    def _labelled(self, values: dict[str, Any], sample_shape: tuple[int, ...] = ()) -> xr.Dataset:
        coords, dims = coords_and_dims_for_inferencedata(self._posterior.model)
        if not sample_shape:
            return imported("arviz").dict_to_dataset(
                values, coords=coords, dims=dims, sample_dims=[]
            )
        shaped = {k: x.reshape(*sample_shape, *x.shape[1:]) for k, x in values.items()}
        return imported("arviz").dict_to_dataset(
            shaped, coords=coords, dims=dims, skip_event_dims=True
        )

    def result(self, points: np.ndarray, statistics: xr.Dataset, attrs: Any) -> xr.DataTree:
        model, shape = self._posterior.model, points.shape[:2]
        rows = points.reshape(-1, points.shape[-1])
        groups = {"posterior": self._labelled(self._free(rows), shape), "sample_stats": statistics}
        with keeping_the_draws("the Deterministics"):
            groups["posterior"].update(self._labelled(self._derived(rows), shape))
        with keeping_the_draws("the log-likelihood"):
            groups["log_likelihood"] = self._labelled(self._terms(rows), shape)
        with keeping_the_draws("the data"):
            groups["observed_data"] = self._labelled(find_observations(model))
            groups["constant_data"] = self._labelled(find_constants(model))
        groups["posterior"].attrs |= attrs
        if not groups.get("log_likelihood", {}):
            groups.pop("log_likelihood", None)
        return xr.DataTree.from_dict(groups)
