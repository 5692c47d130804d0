"""A cut posterior: each margin from its own asset alone, and then the correlation given the margins."""

from __future__ import annotations

import json
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from volzoo.base.errors import ConvergenceWarning, InputError, listed, whole_number
from volzoo.core.family import Arrays
from volzoo.core.fit import CUT, NARROW
from volzoo.core.specification import Specification
from volzoo.families.correlation import bias, cautions
from volzoo.families.correlation.conditional import Conditional, shared_space
from volzoo.families.correlation.coupling import MarginPosterior, coupled, day_weights
from volzoo.families.correlation.innovations import SkewedVector
from volzoo.families.correlation.margins import Margins
from volzoo.families.correlation.q_recursion import q_weights
from volzoo.families.correlation.single_assets import FLAGS, sample_margin, single_assets
from volzoo.families.correlation.target import (
    error_inflation,
    largest_inflation,
    with_sampling_error,
)
from volzoo.inference.samplers.base import Draws, Method, Plan, labelled_statistics
from volzoo.inference.target import Target
from volzoo.inference.tasks import DOUBTFUL, Task, run_entropy, run_tasks

if TYPE_CHECKING:
    from volzoo.families.correlation.family import CorrelationFamily

# The draws of `correlation` hold at most this many numbers.
_MOST_NUMBERS = 50_000_000
# About how many numbers a draw of one margin has.
_SMALL_FIT = 16
# The correlation step is repeated for as many draws of the margins as this much work allows, in
# days times the cube of the assets, and is exact where one likelihood takes less than the second.
_WORK, _CHEAP, _FEWEST_REPEATS, _MOST_REPEATS = 8e10, 3e7, 8, 100
_TASKS, _LARGEST_DEPARTURE, _PROPOSALS_PER_DRAW, _FEWEST_PROPOSALS = 8, 0.7, 2, 50
# With more of a margin's draws off their smooth map, it is only roughly coupled to the others.
_MOST_ASTRAY = 0.1


class _MarginDraws(NamedTuple):
    values: Arrays
    flags: Arrays
    doubts: list[str]


def _given_seed(plan: Plan) -> np.random.Generator | None:
    """Without a seed, a folder of finished fits supplies its own."""
    return plan.rng if "random_seed" in plan.given else None


def _one_draw(own: xr.Dataset, draw: Any) -> Arrays:
    return {str(name): x.values[draw] for name, x in own.items()}


def _pilot(family: CorrelationFamily, data: xr.Dataset, own: xr.Dataset, seed: int) -> xr.DataTree:
    density = Conditional(family, Specification(family, data).series, _one_draw(own, 0))
    centre, covariance = density.mode()
    cheap = len(density.seen) * family.assets**3 < _CHEAP
    weighted = cheap or density.departure(centre, covariance) > _LARGEST_DEPARTURE
    panels = 0 if "correlation" in family.space.fixed else bias.panels_needed(*density.seen.shape)
    shift = bias.correction(density, centre, covariance, panels, seed) if panels else 0 * centre
    found = {
        "centre": ("i", centre),
        "covariance": (("i", "j"), covariance),
        "weighted": int(weighted),
        "shift": ("i", shift),
        "shift_variance": 1 / panels if panels else 0.0,
    }
    return xr.DataTree(xr.Dataset(found))


def _shared_draws(
    density: Conditional, pilot: Any, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the mode of the shared parameters, `count` points, and their effective number."""
    if pilot is None:
        return np.empty(0), np.empty((count, 0)), count
    covariance, size = pilot["covariance"].values, float(count)
    centre = density.recentred(pilot["centre"].values, covariance)
    drawn = rng.multivariate_normal(centre, covariance, count)
    if pilot["weighted"]:
        tried = max(_PROPOSALS_PER_DRAW * min(count, 200), _FEWEST_PROPOSALS)
        drawn, weights = density.weighted(centre, covariance, tried, rng)
        drawn, size = rng.choice(drawn, count, p=weights), 1 / (weights @ weights)
    # The correction is simulated, and the draws carry its error.
    spread = pilot["shift_variance"].item() * covariance
    return centre, drawn + rng.multivariate_normal(pilot["shift"].values, spread, count), size


def _inflation(family: CorrelationFamily, shared: Arrays, days: int) -> float:
    _, a, b, g = (np.median(x) for x in q_weights(family.space.fixed | shared))
    return error_inflation(a + g / 2, a + b + g / 2, days)


def _correlation_steps(
    family: CorrelationFamily, data: xr.Dataset, own: xr.Dataset, pilot: Any, count: int, seed: int
) -> xr.DataTree:
    """Draw a target, and `count` points of the shared parameters, for each draw of the margins."""
    series, rng = Specification(family, data).series, np.random.default_rng(seed)
    days, steps = len(series["y"]), []
    for i, draw in enumerate(own["draw"].values):
        density = Conditional(family, series, _one_draw(own, i))
        centre, points, size = _shared_draws(density, pilot, count, rng)
        (scores, _, target), shared = density.scored(centre), density.values(points)
        inflation = min(_inflation(family, shared, days), largest_inflation(*scores.shape))
        if inflation and "correlation" not in family.space.fixed:
            weights = inflation * day_weights(own.attrs["seed"], draw, days)
            target = with_sampling_error(target, scores, density.seen, weights)
        found = {"target": (("i", "j"), target), "ess": size}
        steps.append(xr.Dataset(found | {k: ("point", x) for k, x in shared.items()}))
    return xr.DataTree(xr.concat(steps, "draw"))


class TwoStep(Method):
    """The keywords `executor` and `folder` are those of `fit_many`.

    The correlation step is repeated for `margin_draws` evenly spaced draws of the margins. The draws
    between those share the last one's.
    """

    family: CorrelationFamily
    title: ClassVar[str] = "two-step (cut posterior)"
    efforts: ClassVar[tuple[int, ...]] = (1,)

    def __init__(
        self,
        target: Target,
        *,
        executor: Any = None,
        folder: str | Path | None = None,
        margin_draws: int | None = None,
    ) -> None:
        super().__init__(target)
        family, self.executor, self.folder = self.family, executor, folder
        if isinstance(family.innovations, SkewedVector) or family.lkj != type(family).lkj:
            raise InputError(
                'method="two_step" takes no skewed dist and no prior on correlation, which it '
                "estimates by shrinkage.",
                'For skewness, use dist="t" with margins="skew_t".',
            )
        work = len(self.specification.series["y"]) * family.assets**3
        usual = int(np.clip(_WORK // work, _FEWEST_REPEATS, _MOST_REPEATS))
        self.repeats = (
            usual if margin_draws is None else whole_number("margin_draws", margin_draws, 1)
        )

    @classmethod
    def draws_kept(cls, specification: Specification, draws: int, chains: int) -> int:
        return min(
            draws, max(_MOST_NUMBERS // (chains * specification.series["y"][0].size ** 2), 1)
        )

    def numbers_held(self, plan: Plan) -> int:
        # The margins' fits are small, and each checks its own room as well.
        return plan.chains * (plan.tune + plan.draws) * min(self.target.size, _SMALL_FIT)

    @classmethod
    def pymc_keywords(cls, model: pm.Model, keywords: dict[str, Any]) -> dict[str, Any]:
        raise InputError(
            f"The {cls.title} takes a model only as its factory made it, and none of the keywords "
            "of pymc.sample that name variables.",
            "Change the model through priors=.",
        )

    def _results(self, tasks: Any, plan: Plan) -> dict[Any, Any]:
        serial = "serial" if plan.cores == 1 else None
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            outcomes = run_tasks(
                tasks,
                executor=self.executor or serial,
                folder=self.folder,
                random_seed=_given_seed(plan),
                progressbar=plan.progressbar,
            )
        for cause in outcomes.failures.values():
            raise InputError(
                f"The fit of {listed([key[-1] for key in outcomes.failures][:10])} failed.",
                f"Drop or correct that, and with folder= the rest is kept. {cause}",
            )
        return outcomes.results

    def _dataset(self, own: Arrays, draws: Any, seed: int) -> xr.Dataset:
        declared = self.family.space.declared
        variables = {k: (("draw", *declared[k].dims), x[draws]) for k, x in own.items()}
        return xr.Dataset(variables, {"draw": draws}, {"seed": seed})

    def _margins(self, plan: Plan, total: int, seed: int) -> _MarginDraws:
        """Fit each asset alone, and couple `total` draws of each."""
        tune = {"tune": plan.tune} if "tune" in plan.given else {}
        options = {"chains": plan.chains, **tune, "draws": plan.draws}
        alone = {k: x for k, x in single_assets(self.specification).items() if x.family.space.size}
        if not alone:
            return _MarginDraws({}, {}, [])
        tasks = {
            ("margin", asset): Task(sample_margin, (x.family, x.data, options))
            for asset, x in alone.items()
        }
        fits = {key[-1]: x for key, x in self._results(tasks, plan).items()}
        posteriors = [MarginPosterior(alone[k], x["point"].values) for k, x in fits.items()]
        draws, strays = zip(*coupled(posteriors, total, seed), strict=True)
        names, space, values = Margins(self.family).names, self.family.space, {}
        for name in draws[0]:
            # A shape that the assets share is left to the second step.
            if (whole := space.declared[names.get(name, name)]).dims:
                by_asset = np.stack([x[name] for x in draws], axis=1)
                values[whole.name] = by_asset.reshape(total, *whole.shape)
        flags = {}
        for flag in FLAGS:
            if by_margin := [x[flag].values for x in fits.values() if flag in x]:
                flags[flag] = np.any([np.resize(x, total) for x in by_margin], axis=0)
        unsettled = [asset for asset, x in fits.items() if x.attrs.get(DOUBTFUL)]
        rough = [asset for asset, share in zip(fits, strays, strict=True) if share > _MOST_ASTRAY]
        return _MarginDraws(values, flags, cautions.of_the_margins(unsettled, rough))

    def _correlations(self, plan: Plan, own: Arrays, total: int, seed: int) -> xr.Dataset:
        """Return the second step's results, by the draw of the margins for which it was made."""
        family, data = self.family, self.specification.data
        pilot, count = None, -(-total // self.repeats)
        if shared_space(family).size:
            task = Task(_pilot, (family, data, self._dataset(own, [0], seed)))
            (found,) = self._results({("the correlation",): task}, plan).values()
            pilot = found.to_dataset().drop_attrs()
        tasks = {
            (int(part[0]), "the correlation"): Task(
                _correlation_steps, (family, data, self._dataset(own, part, seed), pilot, count)
            )
            for part in np.array_split(np.arange(0, total, count), _TASKS)
            if len(part)
        }
        return xr.concat([x.to_dataset() for x in self._results(tasks, plan).values()], "draw")

    def run(self, plan: Plan) -> Draws:
        family, chains = self.family, plan.chains
        kept = self.draws_kept(self.specification, plan.draws, chains)
        total, count = chains * kept, -(-chains * kept // self.repeats)
        folder = None if self.folder is None else Path(self.folder).expanduser()
        seed = run_entropy(_given_seed(plan), folder)
        margins = self._margins(plan, total, seed)
        steps = self._correlations(plan, margins.values, total, seed)
        shared = {k: steps[k].values.ravel()[:total] for k in shared_space(family).values}
        targets = steps["target"].values[np.arange(total) // count]
        values = margins.values | shared | {"correlation": targets}
        cautions.warn_of_twins(
            steps["target"].values.mean(axis=0), self.specification.coords["asset"]
        )
        doubts = list(margins.doubts)
        if steps["ess"].mean() < min(count, _FEWEST_PROPOSALS) / 5:
            doubts.append(cautions.ROUGH_COEFFICIENTS)
        seen = ~np.isnan(self.specification.series["y"])
        is_cut_short = _inflation(family, shared, len(seen)) > largest_inflation(*seen.shape)
        is_estimated = "correlation" not in family.space.fixed
        attrs = {
            CUT: json.dumps(doubts),
            NARROW: cautions.of_the_intervals(seen, is_cut_short) if is_estimated else "",
            "margin_draws": steps.sizes["draw"],
        }
        flags = {name: x.reshape(chains, kept) for name, x in margins.flags.items()}
        return (
            {k: values[k].reshape(chains, kept, *values[k].shape[1:]) for k in family.space.values},
            labelled_statistics(flags, chains, kept).assign_attrs(attrs),
        )
