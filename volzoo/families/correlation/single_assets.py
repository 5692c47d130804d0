"""The first step of a cut posterior: a model for each asset alone, under the whole model's priors."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors

from volzoo.base.errors import InputError
from volzoo.core.fit import fit_of
from volzoo.core.graphs import symbolic_inputs
from volzoo.core.specification import Specification
from volzoo.families.correlation.margin import Margin
from volzoo.families.correlation.margins import Margins, margins_of
from volzoo.families.correlation.vector_mean import lag_coefficients
from volzoo.inference.diagnostics.convergence import chains_converged
from volzoo.inference.many import fit_one, trusted
from volzoo.inference.points import point_at
from volzoo.inference.samplers.base import Plan, UnsuitedError
from volzoo.inference.samplers.independence import Independence
from volzoo.inference.sampling import FEWEST_TO_EXTEND
from volzoo.inference.target import FamilyTarget
from volzoo.innovations import GED, Normal, StudentT
from volzoo.parameters import REAL, Fixed, Parameter
from volzoo.parameters.prior import Prior, fixed
from volzoo.recursions import Tensors

if TYPE_CHECKING:
    from volzoo.families.correlation.family import CorrelationFamily

FLAGS = ("diverging", "reached_max_treedepth")
# The coordinate of a draw that rounding has put on its bound.
_FAR = 36.0


@dataclass(frozen=True, kw_only=True)
class LedMargin(Margin):
    """One row of a vector autoregression. The series ``lags`` has a column for each asset and lag."""

    lags: int

    def parameters(self) -> Sequence[Parameter]:
        row = replace(
            lag_coefficients(self.lags, 1),
            support=REAL,
            dims={"lag": self.lags},
            unit=lambda known: known["y_sd"] / known["lags_sd"],
        )
        return [row, *super().parameters()]

    def columns(self) -> dict[str, tuple[int, ...]]:
        return super().columns() | {"lags": (self.lags,)}

    def _led(self, values: Tensors, series: Tensors) -> Any:
        return (series["lags"] * values["var"]).sum(axis=-1)

    def initial_state(self, values: Tensors, series: Tensors) -> Tensors:
        return super().initial_state(
            values, series | {"y": series["y"] - self._led(values, series)}
        )

    def predict(self, values: Tensors, state: Tensors, row: Tensors) -> Tensors:
        own = super().predict(values, state, row)
        return own | {name: own[name] + self._led(values, row) for name in ("location", "mean")}


def _of_one_asset(name: str, prior: Any, whole: Parameter, own: Parameter, asset: int) -> Any:
    def part(x: Any) -> np.ndarray:
        return np.broadcast_to(x, whole.shape)[asset].reshape(own.shape)

    if isinstance(prior, Fixed):
        return fixed(part(prior.value) if whole.dims else prior.value)
    if not prior.dist.ndim:
        return prior
    described = json.loads(prior.description)
    if described.keys() != {"distribution", "parameters"}:
        raise InputError(
            f'Under method="two_step", priors[{name!r}] must be the same for every asset, or a '
            "plain distribution with arrays as parameters."
        )
    described["parameters"] = [part(x).tolist() for x in described["parameters"]]
    return cast(Prior, replace(prior, description=json.dumps(described)))


def _require_variance_free_of_shape(margins: Margins) -> None:
    """Refuse where the variances, as EGARCH's do, would change with a shape that is estimated later."""
    margin, family = margins.margin, margins.family
    _, values, series = symbolic_inputs(margin)
    news = margin.variance.news(series["y"][0], values["omega"], values, margin.innovations)
    shape = {
        values[p.name] for p in margin.innovations.parameters() if p.name in family.space.values
    }
    if not family.copula_margins and shape & set(ancestors(news)):
        raise InputError(
            "This variance equation depends on nu, which two steps would estimate twice.",
            'Give each asset its own by margins="t", or fix nu in priors.',
        )


def _quick_points(
    specification: Specification, options: Any, lengths: list[int], seed: int
) -> np.ndarray | None:
    """Return the independence sampler's draws at the first of these lengths that converges."""
    method, rng = Independence(FamilyTarget(specification)), np.random.default_rng(seed)
    for draws in lengths:
        plan = Plan(draws, options.get("tune", method.tune), options["chains"], 1, False, rng)
        try:
            points = method.run(plan)[0]["point"]
        except UnsuitedError:
            return None
        if chains_converged(points):
            return np.concatenate(points)
    return None


def sample_margin(
    family: Margin, data: xr.Dataset, options: Any, shortest: int, seed: int
) -> xr.DataTree:
    """Return one asset's unconstrained draws, with the sampler's flags.

    The quickest sampler goes first, with chains of the `shortest` length. The default, which can
    extend itself, mends what it leaves.
    """
    is_trial = options["chains"] < 2 or options["chains"] * options["draws"] < FEWEST_TO_EXTEND
    lengths, flags = sorted({shortest, options["draws"]}), {}
    points = (
        None if is_trial else _quick_points(Specification(family, data), options, lengths, seed)
    )
    if points is None:
        options = options | ({"method": "independence"} if is_trial else {})
        idata = trusted(fit_one(family, data, {"by": "sample", "options": options}, seed))
        fit, statistics = fit_of(idata), idata["sample_stats"]
        points = point_at(fit.specification, fit.draws)
        flags = {k: ("draw", np.ravel(statistics[k])) for k in FLAGS if k in statistics}
    points = np.nan_to_num(points, posinf=_FAR, neginf=-_FAR)
    flags = {"diverging": ("draw", np.zeros(len(points), bool))} | flags
    return xr.DataTree(xr.Dataset({"point": (("draw", "coordinate"), points), **flags}))


def single_assets(specification: Specification, lagged: Any = 0.0) -> dict[Any, Specification]:
    """Return each asset's own model of y less a `lagged` mean, by the asset's label."""
    family = cast("CorrelationFamily", specification.family)
    _require_variance_free_of_shape(margins := margins_of(family))
    kinds = (x for x in (Normal, StudentT, GED) if isinstance(family.innovations, x))
    distribution = family.copula_margins or next(kinds)()
    data = specification.data.assign(y=specification.data["y"] - lagged)
    y = specification.series["y"]
    form: dict[str, Any] = {k: getattr(family, k) for k in ("mean", "variance", "initial_variance")}
    form |= {"_revision": family._revision, "default_priors": family.default_priors}
    margin = Margin(innovations=distribution, gaps=family.gaps, closed=family.closed, **form)
    if order := family.var:
        past = np.vstack([y.mean(axis=0)] * order + [y[:-1]])
        lags = np.stack([past[order - 1 - lag :][: len(y)] for lag in range(order)], axis=-1)
        data = data.assign(lags=(("time", "lag"), lags.reshape(len(y), -1)))
        margin = LedMargin(innovations=distribution, lags=lags[0].size, **form)
    own, whole, found = margin.space.declared, family.space.declared, {}
    names = {k: margins.names.get(k, k) for k in own}
    priors = dict(family.priors)
    for i, asset in enumerate(data.indexes["asset"]):
        chosen = tuple(
            (k, _of_one_asset(x, priors[x], whole[x], own[k], i))
            for k, x in sorted(names.items())
            if x in priors
        )
        alone = data.isel(asset=i, drop=True).drop_vars("other_asset")
        found[asset] = Specification(replace(margin, priors=chosen), alone)
    return found
