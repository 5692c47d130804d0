"""The looped engine: the margins run side by side and Q in loops, so no code grows with the assets.

Each function does the work of the `CorrelationFamily` method of the same name.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.base.errors import InputError
from volzoo.core.family import Arrays, repeated
from volzoo.core.gaps import closed_days, one_day_returns, over_the_gaps
from volzoo.core.graphs import shape_names
from volzoo.families.correlation import simulation, stepwise
from volzoo.families.correlation.margins import margins_of
from volzoo.families.correlation.market_factors import FactorPath
from volzoo.families.correlation.q_recursion import q_weights
from volzoo.families.correlation.scores import Blend, ScoreFilter, Whitening
from volzoo.native.array_ops import ArrayFunction, too_large_to_unroll
from volzoo.native.compiler import Function, compile_function
from volzoo.native.machine import compiled_once
from volzoo.recursions import Tensors

if TYPE_CHECKING:
    from volzoo.families.correlation.family import CorrelationFamily

_MATRICES = ("correlation", "covariance")
_NUMBERS_PER_STRETCH = 1_500_000


class FilteredDraw(NamedTuple):
    """One draw run over the data: its parameters, its margins by time and asset, and its scores."""

    values: Arrays
    location: np.ndarray
    scale: np.ndarray
    filter: ScoreFilter

    def moments(self, first: int, length: int | None = None) -> Iterator[list[np.ndarray]]:
        """Yield the returns' means and covariance matrices from day `first` on, in stretches."""
        for means, covariances in self.filter.moments(first, length):
            days = slice(first, first := first + len(means))
            scale = self.scale[days]
            covariances *= scale[:, :, None] * scale[:, None, :]
            yield [self.location[days] + scale * means, covariances]


def news_days(family: CorrelationFamily, y: np.ndarray) -> np.ndarray:
    """Flag, by day and asset, the returns from which the correlations learn."""
    return one_day_returns(~np.isnan(y)) if family.closed else ~np.isnan(y)


def _filters_inputs(family: CorrelationFamily) -> list[str]:
    """Name the margins' paths that the filter of the scores needs."""
    names = ["score", "location", "scale", *["keep"] * family.closed]
    return names + ["day_scale"] * bool(family.factors)


def filtered_draws(
    family: CorrelationFamily, draws: Arrays, series: Arrays, fitted: Arrays
) -> Iterator[FilteredDraw]:
    paths = margins_of(family).paths(draws, series, fitted, _filters_inputs(family))
    return _from_the_margins(family, draws, series, paths)


def _from_the_margins(
    family: CorrelationFamily, draws: Arrays, series: Arrays, paths: Arrays
) -> Iterator[FilteredDraw]:
    seen = np.broadcast_to(~np.isnan(series["y"]), paths["score"].shape)
    for i, scores in enumerate(paths["score"]):
        values = family.space.fixed | {name: x[i] for name, x in draws.items()}
        target, keep, blend = (
            values["correlation"],
            paths["keep"][i] if family.closed else None,
            None,
        )
        if family.factors:
            news = news_days(family, series["y"])
            factors = FactorPath(family.factors, target, scores, paths["day_scale"][i], news)
            blend = Blend(factors, values["factor_weight"])
        own = ScoreFilter(scores, target, q_weights(values), seen[i], keep, blend)
        yield FilteredDraw(values, paths["location"][i], paths["scale"][i], own)


def matrix_stretches(
    filtered: Sequence[FilteredDraw], name: str, first: int
) -> Iterator[np.ndarray]:
    """Yield ``correlation`` or ``covariance`` by draw, for a stretch of days at a time."""
    length = max(_NUMBERS_PER_STRETCH // (len(filtered) * filtered[0].scale.shape[1] ** 2), 1)
    by_draw = [
        x.filter.correlations(first, length)
        if name == "correlation"
        else (covariances for _, covariances in x.moments(first, length))
        for x in filtered
    ]
    return map(np.array, zip(*by_draw, strict=True))


def whitened_density(
    family: CorrelationFamily, values: Tensors, z: TensorVariable, counts: TensorVariable
) -> TensorVariable:
    """Return the log density of each day's whitened scores, of which so many were seen."""
    if family.gaps:
        return family.innovations.log_partial(z, counts, values)
    return family.innovations.log_vector(z, values)


@compiled_once
def _compiled_density(family: CorrelationFamily) -> Function:
    shape = {p.name: pt.tensor(shape=p.shape) for p in family.innovations.parameters()}
    z, counts = pt.matrix(shape=(None, family.assets)), pt.vector()
    density = whitened_density(family, shape, too_large_to_unroll(z), counts)
    return compile_function([*shape.values(), z, counts], [density])


def _score_density(family: CorrelationFamily, draw: FilteredDraw) -> np.ndarray:
    try:
        z, log_det = draw.filter.whitened()
    except np.linalg.LinAlgError:
        return np.full(len(draw.scale), np.nan)
    shape = [draw.values[name] for name in shape_names(family.innovations)]
    return _compiled_density(family)(*shape, z, draw.filter.seen.sum(axis=1))[0] - log_det


def log_likelihood(family: CorrelationFamily, values: Tensors, series: Tensors) -> TensorVariable:
    paths = margins_of(family).graphs(values, series)
    seen = 1.0 - pt.isnan(series["y"]).astype("float64")
    weights = pt.stack([pt.as_tensor(x).astype("float64") for x in q_weights(values, pt)])
    keep = [paths["keep"]] if family.closed else []
    z, log_det = Whitening()(paths["score"], values["correlation"], weights, *keep, seen)
    density = whitened_density(family, values, z, seen.sum(axis=1))
    return paths["loglik"].sum(axis=1) + density - log_det


@dataclass(frozen=True)
class WithoutGradient(ArrayFunction):
    """Maps the free parameters and the series to the log-likelihood's terms, under factors."""

    family: CorrelationFamily

    @property
    def data(self) -> int:
        return len(self.family.columns())

    def shapes(self, *shapes: Any) -> list[Any]:
        return [shapes[-self.data][:1]]

    def forward(self, *arrays: np.ndarray) -> Sequence[Any]:
        draws = {k: x[None] for k, x in zip(self.family.space.values, arrays, strict=False)}
        series = dict(zip(self.family.columns(), arrays[-self.data :], strict=True))
        return [later_paths(self.family, draws, series, ["loglik"], series, 0)["loglik"][0]]

    def backward(self, arrays: Sequence[np.ndarray], slopes: Sequence[np.ndarray]) -> Sequence[Any]:
        if not self.family.space.size:
            return []
        raise InputError(
            "With factors, the likelihood has no gradient, and is fitted in two steps alone.",
            "Use volzoo.sample.",
        )


@np.errstate(all="ignore")
def later_paths(
    family: CorrelationFamily,
    draws: Arrays,
    series: Arrays,
    names: Sequence[str],
    fitted: Arrays,
    first: int,
) -> Arrays:
    adjusted = {"mean", "variance"} if family.closed or family.factors else set()
    of_margins = [name for name in names if name not in _MATRICES]
    inputs = _filters_inputs(family) if set(names) & {"loglik", *_MATRICES, *adjusted} else []
    paths = margins_of(family).paths(draws, series, fitted, sorted({*of_margins, *inputs}))
    filtered = list(_from_the_margins(family, draws, series, paths)) if inputs else []
    found = {name: paths[name] for name in of_margins}
    if "loglik" in names:
        found["loglik"] = found["loglik"].sum(axis=2) + [
            _score_density(family, x) for x in filtered
        ]
    if adjusted & set(names):
        means, variances = np.swapaxes([x.filter.marginal_moments() for x in filtered], 0, 1)
        found["mean"] = found.get("mean", 0.0) + means * [x.scale for x in filtered]
        found["variance"] = found.get("variance", 1.0) * variances
    found = {name: x[:, first:] for name, x in found.items()}
    for name in set(names) & set(_MATRICES):
        found[name] = np.concatenate(list(matrix_stretches(filtered, name, first)), axis=1)
    return {name: found[name] for name in names}


def closed_at_the_end(family: CorrelationFamily, series: Arrays) -> np.ndarray:
    """Flag the assets whose next return will span a gap."""
    return closed_days(~np.isnan(series["y"]))[-1] if family.closed else np.zeros(1, bool)


def final_state(
    family: CorrelationFamily, draws: Arrays, series: Arrays, fitted: Arrays, copies: int
) -> Arrays:
    closed, by_draw = closed_at_the_end(family, series), []
    for draw in filtered_draws(family, draws, series, fitted):
        own = {"q": draw.filter.recursion.final_q()}
        if closed.any():
            carry = draw.filter.carry_into(len(draw.scale))
            own |= {"carried_mean": carry.mean, "carried_root": carry.root(closed)}
        if draw.filter.blend is not None:
            own |= stepwise.factor_entries(draw.filter.blend.factors)
        by_draw.append(own)
    state = {name: np.array([x[name] for x in by_draw]) for name in by_draw[0]}
    return repeated(margins_of(family).final_state(draws, series, fitted) | state, copies)


def simulate(
    family: CorrelationFamily,
    draws: Arrays,
    series: Arrays,
    rng: np.random.Generator,
    like_data: bool,
    state: Arrays | None,
) -> Arrays:
    margins = margins_of(family)
    if state is None:
        state = margins.first_state(draws, series, like_data)
    if family.wide:
        paths = branches(family, draws, series, state, 1, rng)
    elif stepwise.is_needed(family, state):
        paths = stepwise.simulate(family, draws, series, state, 1, rng, matrices=True)
    else:
        values, q = family.space.per_period(draws), simulation.first_q(family, draws, state)
        drawn = simulation.with_matrices(family.innovations, values, q, len(series["y"]), rng)
        paths = margins.driven(draws, series, state, drawn["score"][:, None])
        correlation, scales = drawn["correlation"], np.sqrt(paths["variance"])[..., None]
        covariance = correlation * scales
        covariance *= scales.mT
        paths |= {"correlation": correlation, "covariance": covariance}
    if family.closed:
        paths["y"] = over_the_gaps(paths["y"], ~np.isnan(series["y"]))
    return paths


def branches(
    family: CorrelationFamily,
    draws: Arrays,
    series: Arrays,
    state: Arrays,
    copies: int,
    rng: np.random.Generator,
) -> Arrays:
    if stepwise.is_needed(family, state):
        return stepwise.simulate(family, draws, series, state, copies, rng)
    values, q = family.space.per_period(draws), simulation.first_q(family, draws, state)
    size = copies, len(series["y"])
    scores = simulation.without_matrices(family.innovations, values, q, size, rng)
    return margins_of(family).driven(draws, series, state, scores)
