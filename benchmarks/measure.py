"""Timing and reporting that every benchmark shares."""

import multiprocessing
import os
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any
from unittest import mock

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import xarray as xr

import volzoo as vz
from volzoo.core.specification import specification_of
from volzoo.inference.density import posterior_gradient
from volzoo.inference.diagnostics.convergence import listed_draws
from volzoo.inference.diagnostics.rank_diagnostics import r_hat_and_ess

type Row = dict[str, float]

SP500 = ("2009-10-06", "2017-06-02")
SEEDS = (1, 2, 3)
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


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


def whole_calls(model: pm.Model, seeds: Sequence[int], **keywords: Any) -> Row:
    """Time calls of `sample`, after a short one that compiles, and take each one's smallest ESS."""
    zoo_fits(model, [0], **keywords | {"draws": 10, "tune": 5})
    seconds, sizes = 0.0, []
    for seed in seeds:
        started = time.perf_counter()
        (idata,) = zoo_fits(model, [seed], **keywords)
        seconds += time.perf_counter() - started
        sizes.append(r_hat_and_ess(listed_draws(idata, None)[1])[1].min())
    return {"ESS": np.mean(sizes), "ESS/s": sum(sizes) / seconds, "s": seconds / len(sizes)}


def median_and_range(name: str, figures: Any) -> Row:
    return {name: np.median(figures), "least": np.min(figures), "most": np.max(figures)}


def pymc_fit(model: pm.Model) -> xr.DataTree:
    return pm.sample(model=model, chains=4, cores=1, random_seed=1, quiet=True)


def elapsed(function: Callable[[], Any]) -> float:
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


@contextmanager
def processes(count: int | None, start_method: str = "spawn") -> Iterator[ProcessPoolExecutor]:
    """Give a pool of new processes, each with one thread for its linear algebra."""
    context = multiprocessing.get_context(start_method)
    with (
        mock.patch.dict(os.environ, ONE_THREAD),
        ProcessPoolExecutor(count, context, warnings.simplefilter, ("ignore",)) as pool,
    ):
        yield pool


def _in_a_new_process[T](start_method: str, function: Callable[..., T], *arguments: Any) -> T:
    with processes(1, start_method) as pool:
        return pool.submit(function, *arguments).result()


def with_empty_caches[T](function: Callable[..., T], *arguments: Any) -> T:
    """Call the function in a new process, which has to compile everything."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {"VOLZOO_CACHE": folder, "NUMBA_CACHE_DIR": folder}
        with mock.patch.dict(os.environ, caches, PYTENSOR_FLAGS=f"base_compiledir={folder}"):
            return _in_a_new_process("spawn", function, *arguments)


def with_peak_memory(function: Callable[..., Row], *arguments: Any) -> Row:
    """Call the function in a new process, and add that process's peak memory to its figures."""
    # A child's peak counts its parent's, and the fork server is a small parent.
    return _in_a_new_process("forkserver", _and_the_peak, function, *arguments)


def _and_the_peak(function: Callable[..., Row], *arguments: Any) -> Row:
    import resource  # Windows has none, and most benchmarks do without it.

    row = function(*arguments)
    return row | {"peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}


def _figure(x: float) -> str:
    return f"{x:,.0f}" if abs(x) >= 100 else f"{x:.3g}"


def report(title: str, rows: Mapping[str, Mapping[str, float]]) -> None:
    table = pd.DataFrame.from_dict(dict(rows), orient="index")
    print(f"\n{title}\n{table.to_string(float_format=_figure, na_rep='')}", flush=True)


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
