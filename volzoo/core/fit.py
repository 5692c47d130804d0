"""A specification with parameter draws: what every function of a result works on."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from volzoo.base.components import from_json
from volzoo.base.errors import ApproximationWarning, DataWarning, InputError, listed, warn
from volzoo.base.labels import label_order
from volzoo.base.messages import in_python
from volzoo.base.netcdf import THINNED
from volzoo.base.subject import Subject
from volzoo.core.collapse import cause_and_remedy, collapsed_at, repeated_periods
from volzoo.core.family import (
    Arrays,
    Family,
)
from volzoo.core.graphs import without_priors
from volzoo.core.origin import (
    added_variables_error,
    is_as_built,
    observation_in,
    present_specification,
)
from volzoo.core.revision import warn_if_edited
from volzoo.core.specification import Specification, find_specification, specification_of
from volzoo.core.user_models.link import model_behind, model_to_filter
from volzoo.core.user_models.reading import (
    Reading,
    observed_name,
    read_for_likelihood,
    read_model,
    specification_for_refits,
)

SPECIFICATION_ATTRIBUTE, EXTENDED_ATTRIBUTE = "volzoo_specification", "volzoo_extended"
_LABELS_ATTRIBUTE, _RESCALED_ATTRIBUTE = "volzoo_labels", "volzoo_own_statistics"
# The posterior's attribute that marks a cut posterior. It lists, in JSON, what its own checks found.
CUT = "cut_posterior"
# The attribute in which a cut posterior says why some of its intervals are too narrow, if any are.
NARROW = "narrow_intervals"
# The attribute that gives the number of its draws that are worth filtering, if that is not all.
FILTERED_DRAWS = "filtered_draws"
# Paths are computed for this many numbers at a time, which bounds the memory in use.
_NUMBERS_PER_BATCH = 2_000_000
_DRAWS_CHECKED, _FEWEST_STATES = 40, 100

# Takes the number of draws that are done.
type Progress = Callable[[int], None]


@dataclass(frozen=True, eq=False)
class Fit:
    """`draws` have one leading axis, the flattened form of the dimensions in `sample_coords`.

    `names` are those that the model has for `y`, `time` and `asset`, where they differ.
    `most_filtered` takes the place of the family's `likelihood_draws`.
    """

    specification: Specification
    draws: Arrays
    sample_coords: dict[str, pd.Index]
    names: Mapping[str, str] = field(default_factory=dict)
    most_filtered: int | None = None

    @property
    def family(self) -> Family:
        return self.specification.family

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.sample_coords.values()))

    def __len__(self) -> int:
        return int(np.prod(self.sample_shape))

    def select(self, positions: np.ndarray) -> "Fit":
        draws = {name: values[positions] for name, values in self.draws.items()}
        return replace(self, draws=draws, sample_coords={"draw": pd.RangeIndex(len(positions))})

    def thinned(self, most: int) -> "Fit":
        """Return at most `most` evenly spaced draws."""
        if len(self) <= most:
            return self
        return self.select(np.linspace(0, len(self) - 1, most).round().astype(int))

    def thinned_for_filtering(self) -> "Fit":
        """Return every k-th draw of each chain, where the family's paths are costly."""
        step = len(self) // (self.most_filtered or self.family.likelihood_draws or len(self))
        if step <= 1 or "draw" not in self.sample_coords:
            return self
        positions = np.arange(len(self)).reshape(self.sample_shape)
        axis, index = list(self.sample_coords).index("draw"), self.sample_coords["draw"]
        kept = self.select(positions.take(range(0, len(index), step), axis).ravel())
        return replace(kept, sample_coords=self.sample_coords | {"draw": index[::step]})

    def from_sampled_state(self) -> "Fit":
        """Return the fit for a forecast from its last period, where no filter needs to run.

        A few draws would stand poorly for the state's distribution, and are quickly filtered.
        """
        if (
            len(self) < _FEWEST_STATES
            or (family := self.family.from_sampled_state()) is self.family
        ):
            return self
        return replace(self, specification=replace(self.specification, family=family))

    def matching(self, given: Mapping[str, int] | None) -> np.ndarray:
        """Flag the draws in which discrete parameters have the given values."""
        flags, discrete = np.ones(len(self), dtype=bool), self.family.space.discrete
        for name, value in (given or {}).items():
            if name not in discrete:
                raise InputError(
                    f"given has the key {name!r}, but this model samples only [{listed(discrete)}]."
                )
            flags &= (self.draws[name] == value).reshape(len(self), -1).all(axis=1)
        if not flags.any():
            raise InputError(
                f"No draw has {dict(given or {})}. order_probabilities shows which occur."
            )
        return flags

    def given(self, given: Mapping[str, int] | None) -> "Fit":
        return self.select(np.flatnonzero(self.matching(given))) if given else self

    def mean(self) -> "Fit":
        """Return the parameters' mean, given the likeliest values of the discrete ones."""
        space, fit = self.family.space, self
        if space.discrete:
            rows = np.column_stack([self.draws[name] for name in space.discrete])
            _, kinds, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
            fit = self.select(np.flatnonzero(kinds == counts.argmax()))
        # Where a unit depends on a parameter, as ω's does on δ, a plain mean would depend on the data's.
        units = space.data_units(fit.draws, self.specification.statistics)
        draws = {k: (fit.draws[k] / x).mean(axis=0, keepdims=True) for k, x in units.items()}
        plain = {name: fit.draws[name].mean(axis=0, keepdims=True) for name in space.values}
        units = space.data_units(plain, self.specification.statistics)
        return replace(self, draws={k: draws[k] * x for k, x in units.items()}, sample_coords={})

    def batches(self, most: int | None = None) -> Iterator[Arrays]:
        size = min(
            max(1, _NUMBERS_PER_BATCH // self.specification.work_per_draw), most or len(self)
        )
        for start in range(0, len(self), size):
            yield {name: values[start : start + size] for name, values in self.draws.items()}

    def path(
        self, name: str, rng: np.random.Generator | None = None, show: Progress = lambda done: None
    ) -> np.ndarray:
        """Return one of the family's paths for every draw."""
        series, rng = self.specification.series, rng or np.random.default_rng(0)
        batches = (self.family.paths(x, series, [name], rng=rng)[name] for x in self.batches())
        return self.collect(batches, show)

    def collect(
        self, batches: Iterator[np.ndarray], show: Progress = lambda done: None
    ) -> np.ndarray:
        """Join the results for `batches` without holding them twice."""
        first = next(batches)
        whole, filled = np.empty((len(self), *first.shape[1:]), first.dtype), len(first)
        whole[:filled] = first
        for batch in batches:
            whole[filled : filled + len(batch)] = batch
            show(filled := filled + len(batch))
        return whole

    def collapse(self) -> str | None:
        """Say so if the draws have collapsed onto repeated values."""
        if not repeated_periods(self.specification.series["y"]).any():
            return None
        costly = self.family.likelihood_draws
        some = self.thinned(_DRAWS_CHECKED // 4 if costly else _DRAWS_CHECKED)
        if collapsed_at(self.specification, some.draws).mean() <= 0.1:
            return None
        return cause_and_remedy(self.specification).after("The posterior has collapsed onto ")

    def warn_of_cautions(self) -> None:
        draws, series = self.thinned(200).draws, self.specification.series
        flaws = (
            self.family.flaws(self.thinned(_DRAWS_CHECKED).draws, series)
            if self.sample_coords
            else []
        )
        if sum(map(bool, flaws)) > 0.1 * len(flaws):
            warn(
                f"In {np.mean(list(map(bool, flaws))):.0%} of the draws "
                f"{next(filter(None, flaws))}, so forecasts can run away.",
                DataWarning,
                "Give more data, or choose a model such as gjr_garch.",
            )
        for message in self.family.cautions(draws, series):
            warn(message, DataWarning)

    def label(
        self, values: np.ndarray, dims: Sequence[str], name: str | None = None
    ) -> xr.DataArray:
        """Label an array whose first axis runs over the draws."""
        shaped = values.reshape(self.sample_shape + values.shape[1:])
        labelled = self.specification.label(shaped, (*self.sample_coords, *dims), name)
        return labelled.assign_coords(self.sample_coords)

    def with_standard_names(self) -> "Fit":
        """Return the fit whose answers are by `time` and `asset`, whatever the model calls those."""
        return replace(self, names={})

    def renamed[T: (xr.Dataset, xr.DataArray)](self, answer: T) -> T:
        """Return an answer with the model's own names for its dimensions."""
        return answer.rename({k: x for k, x in self.names.items() if k in answer.dims and k != x})


@runtime_checkable
class HasFit(Protocol):
    """A point estimate that functions of a posterior also accept."""

    def _as_fit(self, model: pm.Model | None = None, var_name: str | None = None) -> Fit: ...


def record(idata: xr.DataTree, model: pm.Model) -> None:
    """Write a zoo model's specification and data into a result."""
    write_specification(idata, specification_of(model))
    idata.attrs[EXTENDED_ATTRIBUTE] = int(not is_as_built(model))


def write_specification(idata: xr.DataTree, specification: Specification) -> None:
    idata.attrs[SPECIFICATION_ATTRIBUTE] = specification.family.to_json()
    labels = {k: x.tolist() for k, x in specification.data.indexes.items() if k != "time"}
    idata.attrs[_LABELS_ATTRIBUTE] = json.dumps(labels)
    idata.attrs.update(specification.subject.attrs)
    if specification.fixed_statistics:
        idata.attrs[_RESCALED_ATTRIBUTE] = 1
    idata["observed_data"] = specification.data[["y"]].drop_attrs()
    # The model's own inputs may be stale, after `pymc.observe`.
    others = idata["constant_data"].to_dataset() if "constant_data" in idata else xr.Dataset()
    others = others.drop_vars(list(specification.constant_data), errors="ignore")
    idata["constant_data"] = specification.constant_data.assign(
        {k: x.variable for k, x in others.items()}
    )


def _ordered[T: (xr.Dataset, xr.DataArray)](draws: T, labels: Mapping[str, Any]) -> T:
    """Return part of a result with its dimensions in the order in which the model has them."""
    for dim in labels.keys() & draws.indexes.keys():
        if not draws.indexes[dim].equals(pd.Index(labels[dim])):
            order = label_order("idata", draws.indexes[dim], labels[dim], f"model's {dim} labels")
            draws = draws.isel({dim: order})
    return draws


def recorded_specification(idata: xr.DataTree) -> Specification | None:
    if SPECIFICATION_ATTRIBUTE not in idata.attrs:
        return None
    family, order = (
        from_json(idata.attrs[SPECIFICATION_ATTRIBUTE]),
        json.loads(idata.attrs.get(_LABELS_ATTRIBUTE, "{}")),
    )
    warn_if_edited(family)
    groups = [idata[name].dataset for name in ("observed_data", "constant_data") if name in idata]
    found = {name: group[name] for group in groups for name in family.columns() if name in group}
    found = {k: _ordered(x, order).transpose("time", ...) for k, x in found.items()}
    if any(not x.indexes["time"].equals(found["y"].indexes["time"]) for x in found.values()):
        raise InputError("The groups of idata differ in their periods.", "Select from all or none.")
    data, sampled = xr.Dataset(found), idata["posterior"].indexes if "posterior" in idata else {}
    if not data.indexes["time"].is_monotonic_increasing:
        raise InputError("The periods of idata are out of order.", 'Sort its groups by "time".')
    # Results of the first release do not list their labels, and the posterior stands in.
    order = {k: sampled[k] for k in ("disturbance",) if k in sampled} | order
    order |= {"other_asset": data.indexes["asset"].to_numpy()} if "asset" in data.dims else {}
    labels = {dim: x for dim, x in order.items() if dim not in data.indexes}
    # After `pymc.set_data`, the priors keep the scale of the factory's own data.
    kept = idata["constant_data"].dataset if "constant_data" in idata else xr.Dataset()
    specification = Specification(
        family, data.assign_coords(labels).assign_attrs(Subject.in_attrs(idata.attrs).attrs)
    )
    if not idata.attrs.get(_RESCALED_ATTRIBUTE):
        return specification
    statistics = {k: _ordered(kept[k], order).values for k in specification.statistics}
    return replace(specification, fixed_statistics=statistics)


def specification_in(idata: xr.DataTree, model: pm.Model | None) -> Specification | None:
    """Return the model's specification or else the result's, if it is a zoo model's."""
    return recorded_specification(idata) if model is None else find_specification(model)


def posterior_of(idata: Any) -> xr.Dataset:
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata:
        raise InputError(f"idata must be a DataTree with a posterior, not {type(idata).__name__}.")
    return idata["posterior"].to_dataset()


def require_joint_posterior(idata: Any, subject: str) -> None:
    if CUT in posterior_of(idata).attrs:
        raise InputError(
            f"{subject} needs draws of the joint posterior, and these were made in two steps.",
            in_python('Sample at most 40 assets with method="nuts".'),
        )


def warn_of_narrow_intervals(result: Any) -> None:
    """Warn before showing the intervals of a cut posterior that leaves out some uncertainty."""
    attrs = result["posterior"].attrs if isinstance(result, xr.DataTree) else {}
    earlier = "These two steps are an earlier release's, whose intervals are too narrow."
    if CUT in attrs and (cause := attrs.get(NARROW, earlier)):
        remedy = "For intervals, fit the few assets that they concern jointly, without factors."
        warn(cause, ApproximationWarning, remedy)


def add_group(idata: xr.DataTree, name: str, group: xr.Dataset) -> None:
    """Add a group. One with fewer draws than the posterior keeps their labels, but no index.

    Matched with the posterior it then fails, where xarray would fill the gaps with NaN.
    """
    if group.sizes["draw"] < posterior_of(idata).sizes["draw"]:
        group = group.drop_indexes("draw").assign_attrs({THINNED: 1})
    idata[name] = group


def is_extended(idata: xr.DataTree, model: pm.Model | None = None) -> bool:
    """Tell whether the sampled model had more in it than its specification describes."""
    return bool(idata.attrs.get(EXTENDED_ATTRIBUTE)) if model is None else not is_as_built(model)


def parameter_draws(idata: xr.DataTree, model: pm.Model | None = None) -> xr.Dataset:
    """Return the posterior without transformed copies and, for a zoo model, without latent paths."""
    posterior = posterior_of(idata)
    specification = specification_in(idata, model)
    names = [name for name in posterior if not str(name).endswith("__")]
    if specification is not None:
        declared = specification.family.space.names
        added = [k for k in names if k not in declared and "time" not in posterior[k].dims]
        names = [name for name in declared if name in names] + added
        posterior = _ordered(posterior[names], specification.coords)
        own = {k: p.dims for k, p in specification.family.space.declared.items() if k in names}
        posterior = posterior.assign({k: posterior[k].transpose(..., *x) for k, x in own.items()})
    return posterior[names]


def _fit_as_read(reading: Reading, posterior: xr.Dataset) -> Fit:
    coords = {dim: posterior.get_index(dim) for dim in ("chain", "draw")}
    return Fit(reading.specification, reading.draws, coords, reading.names)


def filtered_fit(posterior: xr.Dataset, model: pm.Model) -> Fit | str | None:
    """Return the fit that integrates out a user's latent paths, or why none can; None for no path."""
    reading = read_for_likelihood(model, posterior)
    return _fit_as_read(reading, posterior) if isinstance(reading, Reading) else reading


def fit_of(result: Any, model: pm.Model | None = None, var_name: str | None = None) -> Fit:
    """Read what `sample` or `fit_ml` returned, or a plain `pm.sample` result with its model.

    This alone asks where a result came from. `var_name` picks one of the observed variables.
    """
    if isinstance(result, Fit):
        return result
    if isinstance(result, HasFit):
        return result._as_fit(model, var_name)
    model = model_to_filter(result, model)
    if var_name not in (None, "y") and model is None:
        raise InputError("var_name needs the model too.", "Pass it as model=.")
    if not isinstance(model, pm.Model):
        posterior = posterior_of(result)
        specification = recorded_specification(result) if model is None else specification_of(model)
        if specification is None:
            raise InputError(
                "idata does not know its model.",
                in_python(
                    "Pass that model as model=, to volzoo.load if the result is from a file."
                ),
            )
        return factory_fit(specification, posterior)
    posterior, name = posterior_of(result), observed_name(model, var_name)
    if (part := observation_in(model, name)) is None:
        return _fit_as_read(read_model(model, name, posterior), posterior)
    prefix = name.removesuffix("y")
    own = {k: k.removeprefix(prefix) for k in map(str, posterior) if k.startswith(prefix)}
    fit = factory_fit(present_specification(model, part), posterior[list(own)].rename(own))
    return replace(fit, names={"y": name})


def refittable(result: Any, model: pm.Model | None = None) -> Specification:
    """Return the specification from which a result's model can be built on other periods."""
    if (model := model_behind(result, model)) is not None:
        return specification_for_refits(model)
    if isinstance(result, xr.DataTree) and is_extended(result):
        raise added_variables_error("refits")
    return fit_of(result).specification


def factory_fit(specification: Specification, posterior: xr.Dataset) -> Fit:
    names = [name for name in specification.family.space.names if name in posterior]
    fit = fit_at(
        specification,
        posterior[names].transpose("chain", "draw", ..., missing_dims="ignore"),
        check=False,
    )
    for name in specification.family.latents().keys() & set(posterior):
        dims = ("time", *specification.family.layout.dims_of(name))
        paths = _ordered(posterior[name], {dim: specification.coords[dim] for dim in dims})
        values = paths.transpose(*fit.sample_coords, *dims).values
        fit.draws[name] = values.reshape(len(fit), *values.shape[len(fit.sample_coords) :])
    return replace(fit, most_filtered=int(posterior.attrs.get(FILTERED_DRAWS, 0)))


def _shaped(specification: Specification, name: str, value: Any) -> xr.DataArray:
    parameter = specification.family.space.declared[name]
    value = specification.in_order(f"params[{name!r}]", name, value)
    if isinstance(value, xr.DataArray) and set(parameter.dims) <= set(value.dims):
        one_lag = value.size == value.ndim == 1 and value.dims[0] not in ("chain", "draw")
        if parameter.dims or not one_lag:
            return value
    try:
        array = np.asarray(value, dtype=float)
        array = array.reshape(()) if array.size == 1 else array
        if array.shape != parameter.shape and any(dim.endswith("_lag") for dim in parameter.dims):
            raise ValueError
        return xr.DataArray(np.broadcast_to(array, parameter.shape), dims=tuple(parameter.dims))
    except (TypeError, ValueError):
        raise InputError(
            f"params[{name!r}] must be numbers of shape {parameter.shape}, not {value!r}."
        ) from None


def fit_at(specification: Specification, params: Any, *, check: bool = True) -> Fit:
    """Read parameter values. Labelled dimensions other than a parameter's own count as draws."""
    space = specification.family.space
    if not isinstance(params, Mapping | pd.Series):
        raise InputError(f"params must map parameter names to values, not be {params!r}.")
    given = dict(params.items())
    given |= {name: params[name] for name in space.discrete if name in params}
    missing = [name for name in space.names if name not in given]
    if unknown := [name for name in given if name not in space.declared]:
        raise InputError(
            f"params has the unknown key {listed(unknown)}.", f"Give {listed(space.names)}."
        )
    if missing:
        raise InputError(
            f"There is no value for {listed(missing)}.", f"Give {listed(space.names)}."
        )
    arrays = {name: _shaped(specification, name, value) for name, value in given.items()}
    for name in space.fixed.keys() & arrays.keys():
        if not np.allclose(arrays.pop(name), space.fixed[name]):
            raise InputError(f"priors fixes {name} at {space.fixed[name]}, but params differs.")
    sample_coords: dict[str, pd.Index] = {}
    for name, array in arrays.items():
        for dim in (str(x) for x in array.dims if x not in space.declared[name].dims):
            own = array.get_index(dim)
            if not own.equals(labels := sample_coords.setdefault(dim, own)):
                order = label_order(f"params[{name!r}]", own, labels, f"other values' {dim}s")
                arrays[name] = arrays[name].isel({dim: order})
    sizes = {dim: len(index) for dim, index in sample_coords.items()}
    draws = {}
    for name, array in arrays.items():
        parameter = space.declared[name]
        full = array.variable.set_dims({**sizes, **parameter.dims})
        draws[name] = np.asarray(full.values, dtype=float).reshape(-1, *parameter.shape)
    if check and draws:
        without_priors(specification.family).space.check(draws, specification.statistics)
    return Fit(specification, draws, sample_coords)
