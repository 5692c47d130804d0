"""A family together with its data, and the PyMC model that the two make."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr

from volzoo.base.errors import InputError, listed
from volzoo.base.labels import in_order
from volzoo.base.quantity import Quantity
from volzoo.base.subject import Subject
from volzoo.core.data import Unobserved
from volzoo.core.family import (
    Arrays,
    Family,
    companion_term,
    quantity_of,
)
from volzoo.core.origin import MEASUREMENT, data_name, observation_in, present_specification
from volzoo.core.pymc_form import shape_now
from volzoo.core.revision import with_revision
from volzoo.core.variables import ObservationDistribution, ParameterDistribution, ParameterTransform
from volzoo.native.compiler import evaluate
from volzoo.native.machine import compiled_once
from volzoo.parameters import Parameter
from volzoo.parameters.dependence import tied_to, written_priors
from volzoo.parameters.prior import LabelledFixed, fixed
from volzoo.recursions import Tensors


@dataclass(frozen=True, eq=False)
class Specification:
    """A process and its data. `data` holds `y` and any regressors, over `time`.

    The default priors take their scale from the data, or for calibration from `fixed_statistics`.
    """

    family: Family
    data: xr.Dataset
    fixed_statistics: Arrays | None = None

    @cached_property
    def series(self) -> Arrays:
        return {name: self.data.variables[name].values for name in self.family.columns()}

    @cached_property
    def statistics(self) -> Arrays:
        return self.fixed_statistics or self.family.statistics(self.series)

    @property
    def inputs(self) -> list[np.ndarray]:
        """The statistics and then the series, as compiled densities take them."""
        return [*self.statistics.values(), *self.series.values()]

    @cached_property
    def observed(self) -> np.ndarray:
        """Whether anything was observed, for each period."""
        missing = np.isnan(self.series["y"])
        return ~missing.reshape(len(missing), -1).all(axis=1)

    @cached_property
    def quantity(self) -> Quantity:
        return quantity_of(self.family, self.series["y"])

    @property
    def subject(self) -> Subject:
        return Subject.in_attrs(self.data.attrs)._replace(quantity=self.quantity)

    @property
    def observations(self) -> int:
        return int(self.observed.sum())

    @property
    def work_per_draw(self) -> int:
        """About how many numbers one draw's paths take."""
        return len(self.series["y"]) * self.family.layout.width

    @cached_property
    def coords(self) -> dict[str, pd.Index]:
        declared = self.family.space.declared.values()
        counted = {dim: range(1, size + 1) for p in declared for dim, size in p.dims.items()}
        labels = {**counted, **self.family.layout.coords, **self.data.indexes}
        return {str(dim): pd.Index(values, name=dim) for dim, values in labels.items()}

    def in_order(self, argument: str, name: str, value: Any) -> Any:
        """Return a parameter's value in the model's order, if it has labels."""
        dims = self.family.space.declared[name].dims
        return in_order(argument, value, {dim: self.coords[dim] for dim in dims}) if dims else value

    def label(
        self, values: np.ndarray, dims: tuple[str, ...], name: str | None = None
    ) -> xr.DataArray:
        return xr.DataArray(
            values, {d: self.coords[d] for d in dims if d in self.coords}, dims, name
        )

    def label_parameters(self, values: Arrays, leading: tuple[str, ...] = ()) -> xr.Dataset:
        """Return the free parameters as a Dataset, in the order declared."""
        space = self.family.space
        values = values | {name: np.rint(values[name]).astype(np.int64) for name in space.discrete}
        variables = {k: ((*leading, *space.declared[k].dims), values[k]) for k in space.names}
        used = {dim for name in space.names for dim in space.declared[name].dims}
        return xr.Dataset(variables, {dim: self.coords[dim] for dim in used})

    @cached_property
    def constant_data(self) -> xr.Dataset:
        """The model's inputs, as PyMC lists them in a result."""
        variables = {data_name(name): self.data[name] for name in self.series}
        for name, value in self.statistics.items():
            dims: Any = self.family.layout.statistic_dims.get(name) if value.ndim else ()
            dims = self.data[name.rpartition("_")[0]].dims[1:] if dims is None else dims
            variables[name] = xr.DataArray(value, dims=dims)
        return xr.Dataset(variables)

    @cached_property
    def time_labels(self) -> tuple[Any, ...]:
        """The periods as a PyMC model keeps them."""
        return tuple(self.coords["time"])

    def build(
        self, name: str | None = None, linked: Mapping[str, Any] | None = None, y: Any = None
    ) -> pm.Model:
        """Return the PyMC model. The data enter it as inputs, never as constants.

        With a `name` it is part of the open model, whose data `y` may be. `linked` parameters are
        given as variables, or as objects that create them.
        """
        if (own := self.family.own_model(self.data)) is not None:
            return own
        family, coords = self.family, self.coords | {"time": self.time_labels}
        model = pm.Model(model=None) if name is None else pm.Model(name)
        for dim, labels in coords.items():
            if dim in model.coords and model.coords[dim] != tuple(labels):
                raise InputError(
                    f"The open model has other labels for {dim!r}.", "Make the two agree."
                )
            model.add_coord(dim, labels)
        with model:
            if y is not None and y.get_value().shape != self.series["y"].shape:
                raise InputError(
                    "This model takes lags from y, so y cannot be pm.Data.", "Give its values."
                )
            inputs = {} if y is None else {"y_data": y}
            for key, x in self.constant_data.items():
                if key not in inputs:
                    inputs[str(key)] = _data_variable(
                        str(key), x.values, x.dims if "time" in x.dims else None
                    )
            statistics, series = (
                {k: inputs[k] for k in self.statistics},
                [inputs[data_name(k)] for k in self.series],
            )
            variables = list(_parameter_variables(family, statistics, linked or {}).values())
            conditions = [*statistics.values(), *series, *variables]
            for key, latent in family.latents().items():
                path = latent.variable(
                    type(latent).__name__.removesuffix("Distribution"), conditions
                )
                dims = ("time", *family.layout.dims_of(key))
                series.append(
                    model.register_rv(path, key, dims=dims, default_transform=latent.transform())
                )
            given = ObservationDistribution(family.given_latents(), self)
            observed = given.variable(family.layout.title, [*series, *variables])
            model.register_rv(observed, "y", observed=series[0], dims=self.data["y"].dims)
            if family.data_rules.companions:
                values = family.space.shaped(dict(zip(family.space.values, variables, strict=True)))
                named = dict(zip(self.series, [observed, *series[1:]], strict=True))
                pm.Potential(MEASUREMENT, companion_term(family, family.space.known(values), named))
        return model


def _linked_variable(parameter: Parameter, prior: Any) -> Any:
    name, dims = parameter.name, tuple(parameter.dims) or None
    created = hasattr(prior, "create_variable")
    variable = prior.create_variable(name) if created else prior
    if (shape := shape_now(variable)) != parameter.shape and (created or shape):
        raise InputError(
            f"priors[{name!r}] has shape {shape}, and the parameter has {parameter.shape}.",
            f"Give it dims={dims or ()}.",
        )
    if created and variable.name == pm.modelcontext(None).name_for(name):
        return variable
    return pm.Deterministic(name, pt.broadcast_to(variable, parameter.shape), dims=dims)


def _parameter_variables(family: Family, statistics: Tensors, linked: Mapping[str, Any]) -> Tensors:
    """Add the parameters to the model at hand, and return them in placing order."""
    space, model = family.space, pm.modelcontext(None)
    if unknown := [name for name in linked if name not in space.values or name in space.discrete]:
        raise InputError(
            f"priors cannot have a variable for {listed(unknown)}.",
            f"Choose from {listed(space.names)}.",
        )
    known = statistics | {k: _linked_variable(space.declared[k], x) for k, x in linked.items()}
    for parameter in (p for p in space.free if p.name not in linked):
        name = parameter.name
        parents = tuple(k for k in known if k in tied_to(space)[name])
        distribution = ParameterDistribution(family, name, parents)
        variable = distribution.variable(
            written_priors(space)[name][0], [known[k] for k in parents]
        )
        with ParameterTransform(distribution).being_registered() as transform:
            known[name] = model.register_rv(
                variable,
                name,
                dims=tuple(parameter.dims) or None,
                default_transform=None if parameter.support.discrete else transform,
            )
    values = {name: known[name] for name in space.values}
    if linked:
        inside = pt.all(space.inside(space.shaped(values), statistics))
        pm.Potential("allowed", pt.switch(inside, 0.0, -np.inf))
    return values


def _data_variable(name: str, value: np.ndarray, dims: tuple[Any, ...] | None) -> Any:
    shape = (None, *value.shape[1:]) if dims else value.shape
    model = pm.modelcontext(None)
    variable = pytensor.shared(
        np.array(value, dtype=float, order="C"), model.name_for(name), shape=shape
    )
    model.register_data_var(variable, dims=dims)
    return variable


@compiled_once
def _check_room(family: Family) -> None:
    """Refuse priors that fix or confine a parameter outside the region that the model allows."""
    space, allowed = family.space, replace(family, priors=()).space
    units = {name: pt.ones(x.type.shape) for name, x in space.statistics.items()}
    values: Tensors = {}
    for parameter, known in space.walk(values, units):
        start = pt.constant(space.start_of(parameter))
        values[parameter.name], _ = parameter.support.place(parameter, known, start)
    verdicts = evaluate(allowed.inside(space.known(values), units))
    broken = [p for p, inside in zip(allowed.free, verdicts, strict=True) if not inside]
    if broken:
        blamed = next((p for p in broken if p.name in dict(family.priors)), broken[0])
        raise InputError(f"priors leaves no allowed value: {blamed.name} must be {blamed.rule}.")


def _with_ordered_values(family: Family, data: xr.Dataset) -> Family:
    """Match any labelled values in `priors` to the data's labels."""
    given = {name: x.given for name, x in family.priors if isinstance(x, LabelledFixed)}
    if not given:
        return family
    bare = Specification(replace(family, priors=()), data)
    known = given.keys() & bare.family.space.declared.keys()
    values = {k: fixed(bare.in_order(f"priors[{k!r}]", k, given[k])) for k in known}
    return replace(family, priors=tuple((k, values.get(k, x)) for k, x in family.priors))


def build_model(family: Family, data: xr.Dataset, y: Any, *, allow_short: bool = False) -> pm.Model:
    """Finish a factory: check that the priors and the data `y` suit the family, and build."""
    family = with_revision(_with_ordered_values(family, data))
    specification, size = Specification(family, data), family.space.size
    if family.priors:
        _check_room(family)
    if specification.observations <= size and not (allow_short or isinstance(y, Unobserved)):
        raise InputError(
            f"y is too short: it has {specification.observations} observations, and this model has "
            f"{size} parameters.",
            "Give more data, or choose a smaller model.",
        )
    family._audit()
    return specification.build()


def find_specification(model: Any) -> Specification | None:
    """Return the specification of a model that a factory made, and None for any other."""
    if not isinstance(model, pm.Model):
        raise InputError(f"model must be a PyMC model, such as volzoo.garch(y), not {type(model)}.")
    observation = observation_in(model, "y")
    return None if observation is None else present_specification(model, observation)


def specification_of(model: Any) -> Specification:
    if (specification := find_specification(model)) is None:
        raise InputError("model was not made by a volzoo factory, such as volzoo.garch(y).")
    return specification
