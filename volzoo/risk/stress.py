"""Draw the next period's returns given some of them, and go on from there."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from volzoo.base.errors import ApproximationWarning, warn
from volzoo.core.family import Arrays, Predictive, joined
from volzoo.core.fit import Fit
from volzoo.core.graphs import shape_values, without_priors
from volzoo.forecasting.revaluation import Revaluation
from volzoo.forecasting.simulator import Simulator, can_branch
from volzoo.risk.profits import SECTIONS, Sums, section_error, with_errors

# So many draws of the parameters each give one scenario to go on from, and this many to value.
_DRAWS, _SCENARIOS_A_DRAW = 100, 400
_STATES_A_SCENARIO, _PATHS_AFTER = 8, 64_000
RANGE = 0.9


def _given(
    mixture: Predictive, nu: float, shocks: Mapping[int, float], rng: np.random.Generator
) -> np.ndarray:
    """Draw from a mixture of t distributions, whose `spread` is the covariance, given some values."""
    weight, location, spread = mixture
    shown, values = np.array(list(shocks)), np.array(list(shocks.values()))
    hidden = np.setdiff1d(np.arange(location.shape[-1]), shown)
    inner, cross = spread[:, shown][..., shown], spread[:, hidden][..., shown]
    distances, slopes = values - location[:, shown], np.linalg.solve(inner, cross.mT).mT
    squares = (distances * np.linalg.solve(inner, distances[..., None])[..., 0]).sum(axis=1)
    depth = squares if nu == np.inf else (nu + len(shown)) * np.log1p(squares / (nu - 2))
    # A large shock speaks for the regimes and latent variances under which it is likelier.
    with np.errstate(divide="ignore"):
        chances = special.softmax(np.log(weight) - (np.linalg.slogdet(inner)[1] + depth) / 2)
    means = location[:, hidden] + (slopes @ distances[..., None])[..., 0]
    roots = np.linalg.cholesky(spread[:, hidden][..., hidden] - slopes @ cross.mT)
    chosen = rng.choice(len(chances), _SCENARIOS_A_DRAW, p=chances)
    noise = (roots[chosen] @ rng.standard_normal((len(chosen), len(hidden), 1)))[..., 0]
    if nu < np.inf:
        widths = (nu - 2 + squares[chosen]) / rng.chisquare(nu + len(shown), len(chosen))
        noise *= np.sqrt(widths)[:, None]
    rows = np.empty((len(chosen), location.shape[-1]))
    rows[:, shown], rows[:, hidden] = values, means[chosen] + noise
    return rows


@dataclass(frozen=True)
class Stress:
    """A fit at the end of `series`. `later` and `drift` start with the period of the shock."""

    fit: Fit
    series: Arrays
    later: Arrays
    drift: np.ndarray
    rng: np.random.Generator

    @cached_property
    def _draws(self) -> Fit:
        """The scenario is made up, so it leaves the parameters' posterior as it is."""
        count = min(self.fit.family.likelihood_draws or _DRAWS, _DRAWS)
        return self.fit.select(np.arange(count) * len(self.fit) // count)

    @cached_property
    def _predictions(self) -> list[tuple[Predictive, float]]:
        """The next period's mixture under each draw, and its degrees of freedom."""
        fit, found = self._draws, list[tuple[Predictive, float]]()
        family, fitted = fit.family, fit.specification.series
        series, first = joined(self.series, self.later, 1), len(self.series["y"])
        for draws in fit.batches():
            weight, location, spread = family.predictive(draws, series, fitted, first, self.rng)
            nu = family.innovations._degrees_of_freedom(shape_values(family, draws, 1))
            if nu is None or not family.elliptical:
                warn(
                    "The other assets are drawn as if the returns were jointly normal or t, with "
                    "this model's means and covariances. Its own distribution has no such formula.",
                    ApproximationWarning,
                    'For an exact answer, use dist="t" without margins=.',
                )
            location = np.broadcast_to(location, spread.shape[:-1]) - self.drift[0]
            mixtures = map(Predictive, weight[:, 0], location[:, 0], spread[:, 0])
            degrees = np.broadcast_to(np.inf if nu is None else nu, len(weight))
            found += zip(mixtures, degrees.tolist(), strict=True)
        return found

    def scenarios(self, shocks: Mapping[int, float]) -> np.ndarray:
        """Return the next period's returns by draw, scenario and series, given some by column."""
        if len(shocks) == (width := self.drift.shape[1]):
            row = [shocks[column] for column in range(width)]
            return np.broadcast_to(row, (len(self._draws), 1, width))
        return np.array([_given(*x, shocks, self.rng) for x in self._predictions])

    def after(self, rows: np.ndarray) -> Sums:
        """Return the paths that follow one row of returns for each draw."""
        fit, rng = self._draws, self.rng
        family, fitted = fit.family, fit.specification.series
        copies, parts = 1 if can_branch(family) else _STATES_A_SCENARIO, []
        later = {name: x[1:] for name, x in self.later.items()}
        for draw, row in enumerate(rows):
            shocked = self.later | {"y": row.reshape(self.later["y"][:1].shape)}
            draws, past = fit.select(np.array([draw])).draws, joined(self.series, shocked, 1)
            parts.append(family.forecast_start(draws, past, later, fitted, copies, rng))
        states = {name: np.concatenate([x[name] for x in parts]) for name in parts[0]}
        values = {name: fit.draws[name].repeat(copies, axis=0) for name in family.space.values}
        seed, placement = int(rng.integers(2**53)), np.eye(rows.shape[1])
        simulator = Simulator(without_priors(family), values, states, later, seed, True, placement)
        returns, _ = simulator.of_assets(-(-_PATHS_AFTER // len(simulator)))
        sums = (returns - self.drift[1:].astype(np.float32)).cumsum(axis=2)
        return Sums(sums.reshape(len(rows), -1, *sums.shape[2:]), True, self.drift[1:])


def stressed_profit(scenarios: np.ndarray, holdings: Revaluation, names: pd.Index) -> xr.Dataset:
    """Return the mean and the range of the profit over the scenarios, and each holding's mean."""
    profits = holdings.profits(scenarios.reshape(-1, scenarios.shape[-1]))
    whole, ends = profits.sum(axis=1), [(1 - RANGE) / 2, (1 + RANGE) / 2]
    sections = np.array_split(profits, SECTIONS)
    by_section = np.array([x.mean(axis=0) for x in sections])
    lower, upper = np.quantile(whole, ends)
    errors = section_error([np.quantile(x.sum(axis=1), ends) for x in sections])
    variables: dict[str, Any] = {
        "profit": whole.mean(),
        "profit_mcse": section_error(by_section.sum(axis=1)),
        "lower": lower,
        "lower_mcse": errors[0],
        "upper": upper,
        "upper_mcse": errors[1],
        "profit_by_asset": ("asset", profits.mean(axis=0)),
        "profit_by_asset_mcse": ("asset", section_error(by_section)),
    }
    return xr.Dataset(variables, {"asset": names.to_numpy()})


def risk_after(
    stress: Stress, scenarios: np.ndarray, holdings: Revaluation, level: float
) -> xr.Dataset:
    """Return the risk that the holdings have once the shock has passed, over all its scenarios."""
    if (family := stress.fit.family).driven_by_y() == family:
        sums = stress.after(rows := scenarios[:, 0])
        profits = holdings.after(rows[:, None]).profits(sums.values[:, :, -1]).sum(axis=-1)
        figures = sums.figures(profits, 1 - level)
    else:
        warn(
            "This model's next variance also needs the shock's realized measure, so the risk after "
            "the shock is missing.",
            ApproximationWarning,
            "Use a model of the returns alone, such as gjr_garch.",
        )
        figures = np.full((2, 2), np.nan)
    variables = with_errors((), figures[:, 0], figures[:, 1], "_after")
    return xr.Dataset(variables, {"horizon": len(stress.drift) - 1}, {"level": level})
