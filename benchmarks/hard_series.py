"""Whether any sampler misses the posterior of a hard series without a warning, over twenty seeds.

Run ``python -m benchmarks.hard_series --folder F`` to resume.
"""

import argparse
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import volzoo as vz
from benchmarks import real_returns
from volzoo.core.fit import fit_of
from volzoo.core.specification import specification_of
from volzoo.inference.points import point_at
from volzoo.inference.samplers.population import tempered
from volzoo.inference.samplers.tempering import Tempering
from volzoo.inference.target import FamilyTarget
from volzoo.inference.tasks import DOUBTFUL, Task, run_tasks

SEEDS, _REFERENCE_POINTS = 20, 20_000
METHODS = ("auto", "quick", "independence", "tempering", "nuts", "hmc", "metropolis")
MODELS = {
    "GARCH, wide priors": partial(vz.garch, priors="wide"),
    "GJR-t": partial(vz.gjr_garch, dist="t"),
}
# A run is off if some quartile of the reference has this much more or less of its draws below it.
_LARGEST_GAP, _QUARTILES = 0.1, np.array([0.25, 0.5, 0.75])


def broken_peg() -> np.ndarray:
    """Return the calm franc of 2004 and 2005, which ends with the moves of January 2015."""
    y = vz.datasets.euro_rates("2004")["CHF"].to_numpy()[:548].copy()
    y[540:546] = -15.6, -1.5, 1.9, -1.2, 0.9, -1.1
    return y


def hard_series() -> dict[str, np.ndarray]:
    krone = vz.datasets.euro_rates("2005", "2008")["DKK"]
    crash = 100 * np.log(real_returns.table("franses_van_dijk")["spcomp"][:"1987-10"]).diff()[1:]
    months = 100 * np.log(real_returns.table("sp500_monthly")["close"]).diff()
    return {
        "a broken peg": broken_peg(),
        "a pegged currency": krone[krone != 0].to_numpy(),
        "to October 1987": crash[crash != 0].to_numpy(),
        "60 months": months.to_numpy()[-60:],
        "white noise": np.random.default_rng(0).standard_normal(1000),
    }


def _reference(model: str, y: np.ndarray) -> np.ndarray:
    """Return the quartiles by sequential Monte Carlo with many points, which searches for no mode."""
    sampler = Tempering(FamilyTarget(specification_of(MODELS[model](y))))
    with np.errstate(all="ignore"):
        settings = _REFERENCE_POINTS, 4, 10, np.random.default_rng(0)
        roots = tempered(sampler.density, sampler.wide_start(), *settings).points
    return np.quantile(sampler.roots.to_points(roots)[0], _QUARTILES, axis=0)


def _gap(model: str, y: np.ndarray, method: str, quartiles: np.ndarray, seed: int) -> xr.DataTree:
    quiet: dict[str, Any] = {"cores": 1, "progressbar": False, "log_likelihood": False}
    fit = fit_of(vz.sample(MODELS[model](y), method=method, random_seed=seed, **quiet))
    below = (point_at(fit.specification, fit.draws) < quartiles[:, None]).mean(axis=1)
    return xr.DataTree(xr.Dataset({"gap": np.abs(below.T - _QUARTILES).max()}))


def main(folder: str | None = None) -> None:
    for name, y in hard_series().items():
        for model in MODELS:
            quartiles = _reference(model, y)
            tasks = {
                (method, seed): Task(_gap, (model, y, method, quartiles))
                for method in METHODS
                for seed in range(SEEDS)
            }
            running: dict[str, Any] = {"executor": "serial", "folder": folder, "progressbar": False}
            results = run_tasks(tasks, random_seed=1, **running).results
            runs = pd.DataFrame(
                {
                    "off": {key: x["gap"].item() > _LARGEST_GAP for key, x in results.items()},
                    "warned": {key: bool(x.attrs[DOUBTFUL]) for key, x in results.items()},
                }
            )
            runs = runs.assign(silent=runs["off"] & ~runs["warned"], runs=1)
            print(f"\n{name}; {model}\n{runs.groupby(level=0).sum().T.to_string()}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.hard_series", description=__doc__)
    parser.add_argument("--folder", help="keeps finished fits, to resume from")
    main(parser.parse_args().folder)
