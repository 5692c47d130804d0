"""Learn the default priors from real returns, and write them to volzoo/parameters/learned.json.

Run ``python -m scripts.learn_priors EDITION``. A released edition must not be written again.

Each model is sampled under its wide priors on stretches of four years. A prior's location and scale
then maximise the likelihood of all stretches, by EM on those draws.
Indices, stocks and currencies count equally.
"""

import argparse
import json
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import optimize, special, stats

import volzoo as vz
from benchmarks import real_returns
from volzoo.core.fit import Fit, fit_of
from volzoo.inference.tasks import Task, run_tasks
from volzoo.native.compiler import compile_function
from volzoo.parameters import learned

_ROUNDS, _DRAWS, _TINY = 4, 250, 1e-300
# Other assets and years differ more from these than these do from each other.
_WIDENING = 1.2
# A prior follows the scale of the data at hand, which may be one year's. So a stretch's draws are
# standardised by the scale of each of its years in turn.
_YEARS = 4


class Source(NamedTuple):
    """A model from which the priors whose keys begin with `prefixes` are learned.

    One that is slow to fit takes only every `step`-th stretch.
    """

    factory: Callable[..., pm.Model]
    prefixes: tuple[str, ...]
    step: int = 1
    method: str = "independence"
    several_series: bool = False


def _with_t(factory: Callable[..., pm.Model], **keywords: Any) -> Callable[..., pm.Model]:
    return partial(factory, dist="t", **keywords)


SOURCES = {
    "gjr": Source(partial(vz.gjr_garch, dist="skew_t"), ("gjr.", "t.", "skew")),
    **{x: Source(_with_t(getattr(vz, x)), (f"{x}.",)) for x in ("garch", "egarch", "igarch")},
    **{
        x: Source(_with_t(getattr(vz, x)), (f"{x}.",), 2)
        for x in ("aparch", "log_garch", "figarch")
    },
    "component": Source(_with_t(vz.component_garch), ("component.",), 2),
    "beta_t": Source(partial(vz.beta_t_egarch, leverage=True), ("beta_t.",), 2),
    **{
        x: Source(partial(vz.gjr_garch, dist=x), (f"{x}.",), 2)
        for x in ("ged", "generalised_t", "slash")
    },
    "johnson": Source(partial(vz.gjr_garch, dist="johnson_su"), ("johnson.",), 2),
    **{
        f"regimes {x}": Source(_with_t(vz.ms_garch, variance=x), (f"regimes.{x}.",), 3)
        for x in ("garch", "gjr")
    },
    "switching garch": Source(_with_t(vz.sw_garch), ("switching.garch.",), 3, "auto"),
    "dcc": Source(_with_t(vz.dcc), ("dcc.alpha", "dcc.gap"), 1, "two_step", True),
    "asymmetric dcc": Source(_with_t(vz.dcc, asymmetric=True), ("dcc.gamma",), 2, "two_step", True),
}


def _standardised(fit: Fit, source: Source) -> xr.Dataset:
    """Return each wanted key's standardised draws, and the log of their wide prior density."""
    space, y, outputs, forms = fit.family.space, fit.specification.series["y"], {}, {}
    for p, known in space.walk(space.values):
        if p.learned and p.learned.key.startswith(source.prefixes):
            value, unit = space.values[p.name], p.learned.unit(known)
            wide = space.log_prior_terms(p, known, value) + pt.log(abs(unit))
            outputs[p.learned.key] = pt.stack([(value - p.learned.centre(known)) / unit, wide])
            forms[p.learned.key] = p.learned.form
    inputs = [*space.values.values(), *space.statistics.values()]
    function = compile_function(inputs, [x.reshape((2, -1)) for x in outputs.values()])
    years = [fit.family.statistics({"y": x}) for x in np.array_split(y, _YEARS)]
    scales = [
        np.resize([x[k] for x in years], (len(fit), *years[0][k].shape)) for k in space.statistics
    ]
    whole = function(*space.ordered(fit.draws), *fit.specification.statistics.values())
    short = function(*space.ordered(fit.draws), *scales)
    # The draws have the whole stretch's wide prior, and the unit's change is a change of variables.
    variables = {}
    for key, x, own in zip(outputs, short, whole, strict=True):
        shift = np.log(np.abs(own[:, 0] / x[:, 0])) if forms[key] == "positive" else 0.0
        values = np.stack([x[:, 0], own[:, 1] + shift])
        variables[key] = ("part", "draw", f"{key} element"), values, {"form": forms[key]}
    return xr.Dataset(variables)


def _draws(name: str, returns: Any, seed: int) -> xr.DataTree:
    source, quiet = SOURCES[name], {"cores": 1, "progressbar": False, "log_likelihood": False}
    model = source.factory(returns, priors="wide")
    idata = vz.sample(model, _DRAWS, source.method, random_seed=seed, **quiet)  # type: ignore[arg-type]
    return xr.DataTree(_standardised(fit_of(idata), source))


def _log_density(form: str, x: np.ndarray, location: float, scale: float) -> np.ndarray:
    if form == "positive":
        return stats.fisk.logpdf(x.clip(min=_TINY), 1 / scale, scale=location)
    return stats.t.logpdf(x, learned.DEGREES, location, scale)


def _fitted(form: str, x: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the location and the scale with the highest weighted likelihood."""
    # A log-logistic distribution is a logistic one of the logarithms.
    is_log = form == "positive"
    values = np.log(x.clip(min=_TINY)) if is_log else x
    standard = stats.logistic if is_log else stats.t(learned.DEGREES)
    centre, spread = np.median(values), stats.iqr(values)

    def loss(point: np.ndarray) -> float:
        z = ((values - centre) / spread - point[0]) / np.exp(point[1])
        return (point[1] - standard.logpdf(z)) @ weights / weights.sum()

    shift, log_scale = optimize.minimize(loss, np.zeros(2)).x
    location = centre + spread * shift
    return float(np.exp(location) if is_log else location), float(spread * np.exp(log_scale))


def _learn(stretches: list[xr.Dataset], shares: np.ndarray) -> dict[str, list[float]]:
    forms = {str(key): x.attrs["form"] for key, x in stretches[0].items()}
    draws = {key: np.stack([x[key].values for x in stretches], axis=1) for key in forms}
    log_weights: Any = np.zeros((len(stretches), stretches[0].sizes["draw"]))
    for _ in range(_ROUNDS):
        # Each year's scale stands for a data set of its own, whose draws are weighted among themselves.
        by_year = special.softmax(log_weights.reshape(len(stretches), -1, _YEARS), axis=1) / _YEARS
        weights = (shares[:, None] * by_year.reshape(log_weights.shape))[..., None]
        found = {
            key: _fitted(forms[key], x.ravel(), np.broadcast_to(weights, x.shape).ravel())
            for key, (x, _) in draws.items()
        }
        log_weights = sum(
            (_log_density(forms[key], x, *found[key]) - wide).sum(axis=-1)
            for key, (x, wide) in draws.items()
        )
    return {
        k: [float(f"{x:.3g}") for x in (at, _WIDENING * scale)] for k, (at, scale) in found.items()
    }


def _stretches(source: Source) -> list[tuple[str, pd.Series | pd.DataFrame]]:
    """Return each stretch with its kind of asset."""
    if source.several_series:
        panels = real_returns.panels_to_learn_from().values()
        return [("panel", real_returns.windows(x)[0]) for x in panels][:: source.step]
    return [
        (kind, stretch)
        for kind, series in real_returns.to_learn_from().items()
        for x in series.values()
        for stretch in real_returns.windows(x)
    ][:: source.step]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.learn_priors", description=__doc__)
    parser.add_argument("edition")
    parser.add_argument("models", nargs="*", default=list(SOURCES), help="by default all")
    parser.add_argument("--folder", help="keeps the draws, so that a run can resume")
    parser.add_argument("--executor", default="serial")
    arguments = parser.parse_args()
    path = Path(learned.__file__).with_suffix(".json")
    editions = json.loads(path.read_text("utf-8"))
    for name in arguments.models:
        kinds, stretches = zip(*_stretches(SOURCES[name]), strict=True)
        outcomes = run_tasks(
            {(name, i): Task(_draws, (name, x.to_numpy())) for i, x in enumerate(stretches)},
            executor=arguments.executor,
            folder=arguments.folder,
            random_seed=0,
            progressbar=False,
        )
        used = [kinds[i] for _, i in outcomes.results]
        shares = np.array([1 / Counter(used)[kind] for kind in used])
        priors = _learn([x.to_dataset() for x in outcomes.results.values()], shares / shares.sum())
        print(f"{name}, from {len(used)} of {len(kinds)} stretches: {priors}", flush=True)
        editions.setdefault(arguments.edition, {}).update(priors)
        rows = {
            edition: [f'    "{k}": {x}' for k, x in sorted(own.items())]
            for edition, own in editions.items()
        }
        blocks = [
            f'  "{edition}": {{\n' + ",\n".join(own) + "\n  }" for edition, own in rows.items()
        ]
        path.write_text("{\n" + ",\n".join(blocks) + "\n}\n", "utf-8")


if __name__ == "__main__":
    main()
