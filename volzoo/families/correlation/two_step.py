"""A cut posterior: each margin from its own asset alone, and then the correlation given the margins."""

from __future__ import annotations

import json
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from volzoo.base.errors import ConvergenceWarning, InputError, listed, warn, whole_number
from volzoo.base.messages import Remedy, Setting
from volzoo.core.family import Arrays
from volzoo.core.fit import CUT, FILTERED_DRAWS, NARROW, Fit
from volzoo.core.specification import Specification
from volzoo.families.correlation import cautions, second_step
from volzoo.families.correlation.conditional import shared_space
from volzoo.families.correlation.coupling import MarginPosterior, coupled, day_weights
from volzoo.families.correlation.innovations import SkewedVector
from volzoo.families.correlation.lead_and_lag import estimated_lag
from volzoo.families.correlation.looped import news_days
from volzoo.families.correlation.margins import margins_of
from volzoo.families.correlation.single_assets import FLAGS, sample_margin, single_assets
from volzoo.families.correlation.target import largest_inflation
from volzoo.families.correlation.two_step_shift import shifted_in_two_steps
from volzoo.inference.progress import search_progress
from volzoo.inference.samplers.base import Draws, Method, Plan, labelled_statistics
from volzoo.inference.samplers.tempering import NutsOrTempering
from volzoo.inference.shifting import Shift
from volzoo.inference.target import Target
from volzoo.inference.tasks import DOUBTFUL, Task, run_entropy, run_tasks
from volzoo.parameters.correlation import MOST_UNROLLED

if TYPE_CHECKING:
    from volzoo.families.correlation.family import CorrelationFamily

# The draws of `correlation` hold at most this many numbers.
_MOST_NUMBERS = 50_000_000
# About how many numbers a draw of one margin has.
_SMALL_FIT = 16
# The correlation step is repeated for as many draws of the margins as this much work allows, in
# days times the cube of the assets.
_WORK, _FEWEST_REPEATS, _MOST_REPEATS, _TASKS = 8e10, 8, 100, 8
# The draws that are filtered hold about this many correlations. They are at least the second
# number, or in a wide model the third.
_FILTERED_PAIRS, _FEWEST_FILTERED, _FEWEST_OF_MANY = 32_000, 100, 25
# Among many assets, so many draws describe a margin. The coupling makes more from them.
_POINTS_OF_A_MARGIN = 1200
# With more of a margin's draws off their smooth map, it is only roughly coupled to the others.
_MOST_ASTRAY = 0.1


class _MarginDraws(NamedTuple):
    values: Arrays
    flags: Arrays
    doubts: list[str]


def _given_seed(plan: Plan) -> np.random.Generator | None:
    """Without a seed, a folder of finished fits supplies its own."""
    return plan.rng if "random_seed" in plan.given else None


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
        if not self.takes(family):
            raise InputError(
                'method="two_step" takes no skewed dist, and no prior on correlation or vma, which '
                "it estimates by shrinkage.",
                'For skewness, use dist="t" with margins="skew_t".',
            )
        work = len(self.specification.series["y"]) * family.assets**3
        usual = int(np.clip(_WORK // work, _FEWEST_REPEATS, _MOST_REPEATS))
        self.repeats = (
            usual if margin_draws is None else whole_number("margin_draws", margin_draws, 1)
        )

    @staticmethod
    def takes(family: CorrelationFamily) -> bool:
        priors = {name for name, _ in family.priors if name not in family.space.fixed}
        is_skewed = isinstance(family.innovations, SkewedVector)
        return not (is_skewed or family.lkj != type(family).lkj or "vma" in priors)

    @classmethod
    def draws_kept(cls, specification: Specification, draws: int, chains: int) -> int:
        family: Any = specification.family
        return min(draws, max(_MOST_NUMBERS // (chains * (1 + family.vma) * family.assets**2), 1))

    @classmethod
    def shifted(cls, fit: Fit, new: Specification) -> Shift:
        return shifted_in_two_steps(fit, new)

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

    def _results(
        self, tasks: Any, plan: Plan, title: str | None, executor: Any = None
    ) -> dict[Any, Any]:
        serial = "serial" if plan.cores == 1 else None
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            outcomes = run_tasks(
                tasks,
                executor=executor or self.executor or serial,
                folder=self.folder,
                random_seed=_given_seed(plan),
                progressbar=plan.progressbar and title is not None,
                title=title or "",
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

    def _moving_average(self, total: int, seed: int) -> tuple[Any, Arrays]:
        """Return the mean that `vma` gives, and any draws of it, which change with the target's."""
        means, lag = estimated_lag(self.specification)
        if lag is None:
            return means, {}
        days, count = len(self.specification.series["y"]), -(-total // self.repeats)
        drawn = np.array([lag.draw(day_weights(seed, i, days)) for i in range(0, total, count)])
        return means, {"vma": drawn[np.arange(total) // count]}

    def _margins(self, plan: Plan, total: int, seed: int) -> _MarginDraws:
        """Fit each asset alone, and couple `total` draws of each."""
        tune = {"tune": plan.tune} if "tune" in plan.given else {}
        options = {"chains": plan.chains, **tune, "draws": plan.draws}
        lagged, values = self._moving_average(total, seed)
        alone = single_assets(self.specification, lagged)
        if not (alone := {k: x for k, x in alone.items() if x.family.space.size}):
            return _MarginDraws(values, {}, [])
        shortest = plan.draws
        if self.family.assets > MOST_UNROLLED:
            shortest = min(-(-_POINTS_OF_A_MARGIN // plan.chains), plan.draws)
        tasks = {
            ("margin", asset): Task(sample_margin, (x.family, x.data, options, shortest))
            for asset, x in alone.items()
        }
        fits = {key[-1]: x for key, x in self._results(tasks, plan, "Fitting the margins").items()}
        posteriors = [MarginPosterior(alone[k], x["point"].values) for k, x in fits.items()]
        draws, strays = zip(*coupled(posteriors, total, seed), strict=True)
        names, space = margins_of(self.family).names, self.family.space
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

    def _pilot(self, plan: Plan, own: xr.Dataset) -> xr.Dataset:
        """Do the one task in this process, where it can show how far it is."""
        task = Task(second_step.pilot_step, (self.family, self.specification.data, own))
        with search_progress("Finding the mode", plan.progressbar):
            found = self._results({("the correlation",): task}, plan, None, "serial")
        return found["the correlation",].to_dataset().drop_attrs()

    def _correlations(self, plan: Plan, own: Arrays, total: int, seed: int) -> xr.Dataset:
        """Return the second step's results, by the draw of the margins for which it was made."""
        family, data = self.family, self.specification.data
        pilot, count = None, -(-total // self.repeats)
        if shared_space(family).size:
            pilot = self._pilot(plan, self._dataset(own, [0], seed))
        tasks = {
            (int(part[0]), "the correlation"): Task(
                second_step.correlation_steps,
                (family, data, self._dataset(own, part, seed), pilot, count),
            )
            for part in np.array_split(np.arange(0, total, count), _TASKS)
            if len(part)
        }
        results = self._results(tasks, plan, "Fitting the correlation")
        return xr.concat([x.to_dataset() for x in results.values()], "draw")

    def _draws_worth_filtering(self) -> int:
        """Draws between two repeats share their correlation, so filtering them all adds little."""
        if most := self.family.likelihood_draws:
            return min(max(self.repeats, _FEWEST_OF_MANY), most)
        return max(_FILTERED_PAIRS // self.family.assets**2, _FEWEST_FILTERED)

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
        if steps["ess"].mean() < min(count, second_step.FEWEST_PROPOSALS) / 5:
            doubts.append(cautions.ROUGH_COEFFICIENTS)
        seen = news_days(family, self.specification.series["y"])
        inflation = second_step.inflation_of(family, shared, len(seen))
        narrow = cautions.of_the_intervals(seen, inflation > largest_inflation(*seen.shape))
        is_estimated = "correlation" not in family.space.fixed
        attrs = {
            CUT: json.dumps(doubts),
            NARROW: cautions.WITH_FACTORS if family.factors else narrow * is_estimated,
            "margin_draws": steps.sizes["draw"],
        }
        if not family.unrolled:
            attrs[FILTERED_DRAWS] = self._draws_worth_filtering()
        flags = {name: x.reshape(chains, kept) for name, x in margins.flags.items()}
        return (
            {k: values[k].reshape(chains, kept, *values[k].shape[1:]) for k in family.space.values},
            labelled_statistics(flags, chains, kept).assign_attrs(attrs),
        )


class JointWithAdvice(NutsOrTempering):
    """The default for a model that two steps would fit far sooner."""

    @classmethod
    def for_target(cls, target: Target, options: Any) -> Method:
        warn(
            f"A joint fit of more than {MOST_UNROLLED} assets takes minutes, or hours at 30.",
            UserWarning,
            Remedy("Two steps take seconds: use ", Setting("method", "two_step"), "."),
            Remedy("To fit jointly without this note, use ", Setting("method", "nuts"), "."),
        )
        return super().for_target(target, options)
