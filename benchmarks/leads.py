"""Our samplers' leads in ESS per second, as medians over the survey's series.

Our time is that of the whole call of `sample` on one core, after one call that compiles.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

import volzoo as vz
from benchmarks import measure, peers, survey
from benchmarks.many_assets import stock_returns

type Rate = Callable[[np.ndarray], float]

_PANELS, _STOCKS = 5, 10


def _ours(build: Callable[[np.ndarray], pm.Model], **keywords: Any) -> Rate:
    return lambda y: measure.whole_calls(build(y), [1], **keywords)["ESS/s"]


def _theirs(peer: str) -> Rate | None:
    if not peers.installed(peer):
        return None
    return lambda y: peers.fit(["Rscript", peers.HERE / "peers.R", peer], y)["ESS/s"]


def _on_plain_scan(build: Callable[[np.ndarray], pm.Model]) -> Rate:
    """Run one chain of `pm.sample` at its defaults, as it is slow. Compilation is left out."""

    def rate(y: np.ndarray) -> float:
        with vz.plain_scan():
            model = build(y)
        fit = pm.sample(model=model, chains=1, cores=1, random_seed=1, quiet=True)
        return measure.ess_per_second([fit], [x.name for x in model.free_RVs])

    return rate


def _lead(ours: Rate, theirs: Rate | None, data: Mapping[str, np.ndarray]) -> measure.Row:
    if theirs is None or not data:
        return {"series": 0}
    rates = np.array([(ours(y), theirs(y)) for y in data.values()])
    our_rate, their_rate = np.median(rates, axis=0)
    medians = {"series": len(data), "our ESS/s": our_rate, "their ESS/s": their_rate}
    return medians | measure.median_and_range("lead", rates[:, 0] / rates[:, 1])


def _panels() -> dict[str, np.ndarray]:
    if (stocks := stock_returns()) is None:
        return {}
    y, step = stocks.to_numpy()[: survey.LENGTH], stocks.shape[1] // _STOCKS
    return {f"from stock {i}": (y - y.mean(axis=0))[:, i::step] for i in range(_PANELS)}


def main() -> None:
    # The peers fit no mean.
    series = {name: y - y.mean() for name, y in survey.real_series().items()}
    gjr, sv = partial(vz.gjr_garch, dist="t", mean="zero"), partial(vz.sv, mean="zero")
    factor_sv = partial(vz.factor_sv, noise_sv=True, mean="zero")
    independence, nuts = (_ours(gjr, method=x) for x in ("independence", "nuts"))
    comparisons = {
        "GJR-t, independence against our NUTS": (independence, nuts, series),
        "GJR-t, NUTS against plain scan": (nuts, _on_plain_scan(gjr), series),
        "GJR-t, NUTS against MSGARCH": (nuts, _theirs("MSGARCH"), series),
        "SV against stochvol": (_ours(sv), _theirs("stochvol"), series),
        "SV with t errors and leverage against stochvol": (
            _ours(partial(sv, dist="t", leverage=True)),
            _theirs("stochvol, t and leverage"),
            series,
        ),
        "Factor SV against factorstochvol": (
            _ours(factor_sv),
            _theirs("factorstochvol"),
            _panels(),
        ),
    }
    for title, comparison in comparisons.items():
        measure.report(title, {"": _lead(*comparison)})
