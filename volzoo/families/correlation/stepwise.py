"""Simulate a day at a time, where the scores' distribution depends on the margins' scales.

It does under factors, and on the day on which closed markets open. Arrays are by start and copy.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pytensor.tensor as pt

from volzoo.core.family import Arrays
from volzoo.core.graphs import symbolic_inputs, symbolic_row
from volzoo.families.correlation import market_factors, vector_mean
from volzoo.families.correlation.margin import ScoredMargin
from volzoo.families.correlation.margins import margins_of
from volzoo.families.correlation.market_factors import Components, FactorPath, FactorState
from volzoo.families.correlation.q_kernels import next_q
from volzoo.families.correlation.simulation import QPaths, first_q
from volzoo.native.compiler import Function, compile_named
from volzoo.native.machine import compiled_once

if TYPE_CHECKING:
    from volzoo.families.correlation.family import CorrelationFamily

type Named = tuple[list[str], Function]


class _Day(NamedTuple):
    """The scores' moments, and a normal draw with their covariance. None where it is not wanted."""

    mean: np.ndarray
    variance: np.ndarray
    normals: np.ndarray
    covariance: np.ndarray | None


def is_needed(family: CorrelationFamily, state: Arrays) -> bool:
    return bool(family.factors) or "carried_mean" in state


def factor_entries(factors: FactorPath) -> Arrays:
    """Return the factors' part of a state."""
    entries = factors.final._asdict() | {"unit": factors.unit}
    return {f"factor_{name}": x for name, x in entries.items()}


@compiled_once
def _one_period(margin: ScoredMargin) -> tuple[Named, Named, Named]:
    """Map the parameters, a row and a state to the prediction; and with a shock, to the next state
    and to the paths."""
    (_, values, series), row, shock = symbolic_inputs(margin), symbolic_row(margin), pt.scalar()
    state = {name: x.type() for name, x in margin.start(values, series).items()}
    inputs = [*margin.space.values.values(), *row.values(), *state.values()]
    prediction = margin.predict(values, state, row)
    wanted = {k: prediction.get(k, 0.0 * prediction["scale"]) for k in ("day_scale", "keep")}
    following, paths = margin.generate(values, state, row | {"shock": shock})
    return (
        compile_named(inputs, wanted),
        compile_named([*inputs, shock], {name: following[name] for name in state}),
        compile_named([*inputs, shock], paths),
    )


class _MarginPaths:
    def __init__(
        self, family: CorrelationFamily, draws: Arrays, series: Arrays, state: Arrays, copies: int
    ) -> None:
        margins = margins_of(family)
        self.shape = len(state["level_0"]), copies, family.assets
        self._values = margins.margin.space.ordered(margins.rows(draws, self.shape[0] * copies))
        self._series = series | {"y": np.zeros(len(series["y"]))}
        self._state = margins.state_rows(state, copies)
        self._predict, self._advance, self._emit = _one_period(margins.margin)

    def _call(self, named: Named, day: int, *shock: np.ndarray) -> Arrays:
        row = (x[day] for x in self._series.values())
        found = named[1](*self._values, *row, *self._state.values(), *shock)
        return dict(zip(named[0], found, strict=True))

    def predict(self, day: int) -> Arrays:
        return {k: x.reshape(self.shape) for k, x in self._call(self._predict, day).items()}

    def advance(self, day: int, residuals: np.ndarray) -> Arrays:
        paths = self._call(self._emit, day, residuals.ravel())
        self._state = self._call(self._advance, day, residuals.ravel())
        return {name: x.reshape(self.shape) for name, x in paths.items()}


class _FactorPaths:
    def __init__(self, count: int, values: Arrays, state: Arrays, scales: np.ndarray) -> None:
        self._components = Components.of(values["correlation"][:, 0], count)
        self._weight = values["factor_weight"][..., None]
        first = FactorState.first(self._components)._asdict()
        starts = [np.asarray(state.get(f"factor_{name}", x))[:, None] for name, x in first.items()]
        size = scales.shape[:2]
        self._state = FactorState(*(np.broadcast_to(x, size + x.shape[2:]).copy() for x in starts))
        self._unit = state["factor_unit"][:, None] if "factor_unit" in state else scales

    def blend(self, day: _Day, scales: np.ndarray, rng: np.random.Generator) -> _Day:
        roots, root = self._state.roots(self._unit / scales), self._components.root
        common, specific = roots
        factors = rng.standard_normal(common.shape[:-1])
        residuals = rng.standard_normal((*scales.shape[:2], root.shape[1])) @ root
        own = (factors[..., None] * common).sum(axis=2) + specific * residuals
        normals = np.sqrt(1 - self._weight) * day.normals + np.sqrt(self._weight) * own
        covariance = day.covariance
        if covariance is not None:
            weight, residual = self._weight[..., None], (root.mT @ root)[:, None]
            covariance = market_factors.blended(covariance, weight, roots, residual)
        return _Day(day.mean, market_factors.variances_of(self._weight, roots), normals, covariance)

    def advance(self, residuals: np.ndarray, is_news: np.ndarray) -> None:
        x = residuals / self._unit
        market_factors.advance_paths(self._state, self._components.axes, x, is_news)


def _with_the_carry(day: _Day, state: Arrays, keep: np.ndarray, rng: np.random.Generator) -> _Day:
    root, share = state["carried_root"] * keep[:, :1], np.sqrt(1 - keep**2)
    carried = rng.standard_normal((*keep.shape[:2], root.shape[1])) @ root
    covariance = day.covariance
    if covariance is not None:
        covariance = covariance * share[..., None] * share[..., None, :] + (root.mT @ root)[:, None]
    variance = share**2 * day.variance + (root**2).sum(axis=1)[:, None]
    mean = keep * state["carried_mean"][:, None]
    return _Day(mean, variance, share * day.normals + carried, covariance)


def _correlation(covariance: np.ndarray) -> np.ndarray:
    scales = covariance.diagonal(0, -2, -1)[..., None] ** -0.5
    return covariance * scales * scales.mT


def simulate(
    family: CorrelationFamily,
    draws: Arrays,
    series: Arrays,
    state: Arrays,
    copies: int,
    rng: np.random.Generator,
    *,
    matrices: bool = False,
    shocks: np.ndarray | None = None,
) -> Arrays:
    """Return `copies` paths from each state.

    Any `shocks`, by path, time and asset, are the returns' own standardised residuals.
    """
    values, periods = family.space.per_period(draws), len(series["y"])
    margins, q = _MarginPaths(family, draws, series, state, copies), first_q(family, draws, state)
    q_paths = QPaths(values, q, copies, periods) if shocks is None else None
    scales = margins.predict(0)["day_scale"]
    factors = _FactorPaths(family.factors, values, state, scales) if family.factors else None
    whole_q, zeros, rows = q[:, None].repeat(copies if matrices else 0, 1), 0 * scales, []
    for t in range(periods):
        prediction = margins.predict(t)
        normals = q_paths.normals(rng) if q_paths else zeros
        day = _Day(zeros, zeros + 1, normals, _correlation(whole_q) if matrices else None)
        if factors:
            day = factors.blend(day, prediction["day_scale"], rng)
        if shocks is not None:
            day = day._replace(normals=np.sqrt(day.variance) * shocks[:, t].reshape(margins.shape))
        own_variance = day.variance * (1 - prediction["keep"] ** 2)
        is_reopening = t == 0 and "carried_mean" in state
        if is_reopening:
            day = _with_the_carry(day, state, prediction["keep"], rng)
        if shocks is None:
            stretch = family.innovations.stretch(rng, day.normals, values)
            scores = day.mean + np.asarray(stretch)[..., None] * day.normals
            row = margins.advance(t, margins_of(family).residuals_of(scores, values))
        else:
            row = margins.advance(t, scores := day.mean + day.normals)
        if factors:
            factors.advance(scores * prediction["day_scale"], prediction["keep"] == 0)
        # Q needs news that is a product of scores, so a spanning return stands in for its last day.
        news = (scores - day.mean) / np.sqrt(day.variance) if is_reopening else scores
        if q_paths:
            q_paths.advance(news)
        sd = np.sqrt(row["variance"])
        row |= {"carried": sd * day.mean, "variance": row["variance"] * day.variance}
        if shocks is not None:
            row["day_sd"] = sd * np.sqrt(own_variance)
        if q_paths and day.covariance is not None:
            row["correlation"] = _correlation(day.covariance)
            row["covariance"] = day.covariance * sd[..., None] * sd[..., None, :]
            weights, u = [x[..., None] for x in q_paths.weights], news[..., None]
            whole_q = next_q(whole_q, values["correlation"], u, u.mT, weights)
        rows.append({name: x.reshape(-1, *x.shape[2:]) for name, x in row.items()})
    paths = {name: np.stack([row[name] for row in rows], axis=1) for name in rows[0]}
    vector_mean.add_to_paths(family, paths, values, state)
    paths["mean"] += paths.pop("carried")
    return paths
