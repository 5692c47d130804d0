"""Fit several specifications to several series."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr

from volzoo.base.errors import InputError, about, check_choice
from volzoo.base.labels import as_pandas
from volzoo.core.data import check_informative
from volzoo.core.family import Family
from volzoo.core.origin import added_variables_error, is_as_built
from volzoo.core.specification import Specification, find_specification, specification_of
from volzoo.core.user_models.link import TOKEN, link
from volzoo.core.user_models.reading import specification_for_refits
from volzoo.inference.diagnostics.convergence import clear_failure
from volzoo.inference.ml.estimate import MLResult
from volzoo.inference.ml.maximum_likelihood import fit_ml
from volzoo.inference.ml.result_tree import as_tree, from_tree
from volzoo.inference.sampling import sample
from volzoo.inference.tasks import Task, cause_of, remarks, run_tasks

type Factory = Callable[[Any], pm.Model]

_METHODS = "sample", "auto", "quick", "nuts", "independence", "tempering", "two_step", "ml"


def fit_settings(method: str, fit_options: Mapping[str, Any] | None) -> dict[str, Any]:
    check_choice("method", method, _METHODS)
    if not isinstance(fit_options, Mapping | None):
        raise InputError(
            f'fit_options must be a dict, such as {{"draws": 500}}, not {fit_options!r}.'
        )
    if method not in ("sample", "ml"):
        if (other := (fit_options or {}).get("method", method)) != method:
            raise InputError(
                f"method is {method!r}, but fit_options has {other!r}.", "Give one of them."
            )
        return fit_settings("sample", {**(fit_options or {}), "method": method})
    return {"by": method, "options": dict(fit_options or {})}


def fit_one(family: Family, data: xr.Dataset, settings: Mapping[str, Any], seed: Any) -> Any:
    """Sample on one core, or maximise, as `fit_settings` says."""
    check_informative(pd.DataFrame(data["y"].to_pandas()), returns=False)
    model = Specification(family, data).build()
    return fit_model(model, settings, seed) if family.space.size else fit_ml(model)


def fit_model(model: pm.Model, settings: Mapping[str, Any], seed: Any) -> Any:
    if settings["by"] == "ml":
        return fit_ml(model, **{"random_seed": seed, "progressbar": False} | settings["options"])
    quiet = {"cores": 1, "progressbar": False, "log_likelihood": False, "random_seed": seed}
    return sample(model, **quiet | settings["options"])


def trusted[T](result: T) -> T:
    """Return a fit whose numbers will be used unseen, unless it has clearly failed."""
    if isinstance(result, MLResult) and not result.converged:
        raise InputError(result.message)
    if isinstance(result, xr.DataTree) and (cause := clear_failure(result)):
        raise InputError(cause)
    return result


def _fit_task(*arguments: Any) -> xr.DataTree:
    return as_tree(fit_one(*arguments))


def plain_specification(model: pm.Model) -> Specification:
    """Return the specification from which a worker can build the same model."""
    specification = specification_of(model)
    if not is_as_built(model):
        raise added_variables_error("refits")
    return specification


@dataclass(frozen=True, eq=False)
class Fits(Mapping[tuple[Any, str], Any]):
    """What `fit_many` returns: each successful fit, under the key (asset, model).

    Attributes
    ----------
    failures, warnings : Series
        The cause of each failure, and what each fit warned of.
    """

    _fits: dict[tuple[Any, str], Any] = field(repr=False)
    failures: pd.Series
    warnings: pd.Series

    def __getitem__(self, key: tuple[Any, str]) -> Any:
        if key not in self._fits and key in self.failures.to_dict():
            raise KeyError(f"The fit {key} failed. {self.failures[key]}")
        return self._fits[key]

    def __iter__(self) -> Iterator[tuple[Any, str]]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def table(self, function: Callable[[Any], Any]) -> pd.DataFrame:
        """Stack what a function such as `volzoo.summary` or `volzoo.criteria` gives for each fit."""
        parts = {key: function(fit) for key, fit in self.items()}
        if all(isinstance(x, pd.DataFrame) for x in parts.values()) and parts:
            return pd.concat(parts, names=["asset", "model"])
        index = pd.MultiIndex.from_tuples(list(parts), names=["asset", "model"])
        return pd.DataFrame(list(parts.values()), index)


def fit_many(
    data: pd.DataFrame | Mapping[Any, Any],
    models: Mapping[str, Factory] | Factory,
    method: str = "sample",
    *,
    fit_options: Mapping[str, Any] | None = None,
    executor: Any = None,
    folder: str | Path | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Fits:
    """Fit every model to every asset. A fit that fails is recorded, and the rest go on.

    Parameters
    ----------
    data : DataFrame or dict
        A series for each asset. A column's missing values at either end are left out.
    models : dict or callable
        By name, functions from a series to a model, such as ``partial(vz.garch, dist="t")``.
    method : {"sample", "auto", "quick", "nuts", "independence", "tempering", "two_step", "ml"}
        `sample` by the method named, or `fit_ml`. Here "sample" stands for "quick", unless
        `fit_options` names another method.
    fit_options : dict, optional
        Keywords for `sample` or `fit_ml`. Here `log_likelihood` is off by default.
    executor : optional
        A `concurrent.futures` executor of processes, a Dask `Client`, or "serial" for this process.
        By default the local cores. On one kind of processor, the results do not depend on it.
    folder : path, optional
        Keeps each finished fit, so that the same call resumes and repeats nothing.
    random_seed : int or Generator, optional
        The same seed gives the same result.
    progressbar : bool
        Whether to show the progress.

    Returns
    -------
    Fits

    Examples
    --------
    >>> fits = vz.fit_many(panel, {"garch": vz.garch}, "ml", executor="serial", progressbar=False)
    >>> fits["wti", "garch"].converged
    True
    """
    if callable(models):
        models = {getattr(models, "__name__", "model"): models}
    if not isinstance(models, Mapping) or not models or not all(map(callable, models.values())):
        raise InputError('models must name factories, such as {"garch": volzoo.garch}.')
    if isinstance(data := as_pandas("data", data), pd.DataFrame):
        if data.columns.has_duplicates:
            raise InputError(
                "data has more than one column of the same name.", "Rename or drop one."
            )
        data = {k: x.loc[x.first_valid_index() : x.last_valid_index()] for k, x in data.items()}
    if not isinstance(data, Mapping) or not data:
        raise InputError("data must be a DataFrame, or a dict of series by name.")
    settings, tasks = fit_settings(method, fit_options), dict[Any, Task | str]()
    if method == "sample":
        settings["options"].setdefault("method", "quick")
    own_models: dict[Any, pm.Model] = {}
    for asset, y in data.items():
        for name, factory in models.items():
            try:
                with about(f"{asset}, {name}", []):
                    model = factory(y)
                specification = specification_for_refits(model, on_windows=False)
                if find_specification(model) is None:
                    own_models[asset, name] = model
                tasks[asset, name] = Task(
                    _fit_task, (specification.family, specification.data, settings)
                )
            except Exception as error:
                tasks[asset, name] = cause_of(error)
    outcomes = run_tasks(
        tasks, executor=executor, folder=folder, random_seed=random_seed, progressbar=progressbar
    )
    for key, tree in outcomes.results.items():
        if TOKEN in tree.attrs:
            # The token of a worker, or of an earlier run, means nothing here.
            link(tree, own_models[key])
    fits = {key: from_tree(tree) for key, tree in outcomes.results.items()}
    return Fits(fits, **remarks(outcomes, ["asset", "model"]))
