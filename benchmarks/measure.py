"""Timing and reporting that every benchmark shares."""

import time
import timeit
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import xarray as xr

import volzoo as vz
from volzoo.core.specification import specification_of
from volzoo.inference.density import posterior_gradient

SP500 = ("2009-10-06", "2017-06-02")
SEEDS = (1, 2, 3)


def seconds_per_call(function: Callable[[], Any]) -> float:
    """Return the best of five timings, after one call that pays for any compilation."""
    function()
    timer = timeit.Timer(function)
    number, _ = timer.autorange()
    return min(timer.repeat(5, number)) / number


def zoo_gradient_seconds(model: pm.Model) -> float:
    """Time the log posterior and its gradient as `volzoo.sample` runs them, called from Python."""
    specification = specification_of(model)
    space = specification.family.space
    function = posterior_gradient(specification.family).bind(*specification.inputs)
    point = space.unconstrain(space.start)
    return seconds_per_call(lambda: function(point))


def pymc_gradient_seconds(model: pm.Model) -> float:
    """Time them as plain `pymc.sample` runs them, called from Python."""
    compiled = nutpie.compile_pymc_model(model)
    point = np.concatenate([np.ravel(x) for x in model.initial_point().values()])
    arguments = [point, *(x.get_value() for x in compiled.logp_func.get_shared())]
    function = compiled.logp_func.vm.jit_fn
    return seconds_per_call(lambda: function(*arguments))


def ess_per_second(fits: Sequence[xr.DataTree], names: Sequence[str] | None = None) -> float:
    """Return the smallest bulk ESS per second of warm-up and sampling, pooled over runs."""
    smallest = [az.ess(x, var_names=names).to_dataset().min().to_dataarray().min() for x in fits]
    return float(sum(smallest) / sum(x["posterior"].attrs["sampling_time"] for x in fits))


def zoo_fits(model: pm.Model, seeds: Sequence[int] = SEEDS, **keywords: Any) -> list[xr.DataTree]:
    quiet: dict[str, Any] = {"cores": 1, "progressbar": False, "log_likelihood": False}
    return [vz.sample(model, random_seed=seed, **quiet | keywords) for seed in seeds]


def pymc_fit(model: pm.Model) -> xr.DataTree:
    return pm.sample(model=model, chains=4, cores=1, random_seed=1, quiet=True)


def elapsed(function: Callable[[], Any]) -> float:
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def report(title: str, rows: Mapping[str, Mapping[str, float]]) -> None:
    table = pd.DataFrame.from_dict(dict(rows), orient="index")
    print(f"\n{title}\n{table.to_string(float_format='{:,.1f}'.format, na_rep='')}", flush=True)


def report_gradients(title: str, ours: pm.Model, peers: Mapping[str, pm.Model]) -> None:
    seconds = {"volzoo.sample": zoo_gradient_seconds(ours)}
    seconds |= {name: pymc_gradient_seconds(model) for name, model in peers.items()}
    report(
        title,
        {
            k: {"µs/gradient": 1e6 * x, "ratio": x / seconds["volzoo.sample"]}
            for k, x in seconds.items()
        },
    )
