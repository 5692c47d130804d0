"""Run any sampler: its seeds, its chains, their progress and interruption, and the result's layout."""

import inspect
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import numpy as np
import pymc as pm
import xarray as xr

from volzoo.base.errors import check_keywords
from volzoo.core.family import Arrays
from volzoo.core.protocols import Layout, ask
from volzoo.core.specification import (
    Specification,
    find_specification,
    is_as_built,
    specification_of,
)
from volzoo.inference.chains import run_chains
from volzoo.inference.nuts import run_nutpie
from volzoo.inference.points import posterior_from_points
from volzoo.inference.sampler import DensitySampler, Method, Sampler

_OWN_KEYWORDS = {"tune", "chains", "cores", "random_seed", "progressbar", "quiet"}
# These keywords of `pymc.sample` name the model's variables. The others do nothing in a `Sampler`.
_NEED_THE_MODEL = {
    "initvals",
    "var_names",
    "trace",
    "callback",
    "idata_kwargs",
    "discard_tuned_samples",
}


@contextmanager
def _interruptible() -> Iterator[None]:
    """Raise KeyboardInterrupt after Ctrl-C, which PyMC and nutpie take for a wish for fewer draws."""
    if threading.current_thread() is not threading.main_thread() or (
        signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return
    presses = []

    def interrupt(*_: Any) -> None:
        presses.append(True)
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if presses:
            raise KeyboardInterrupt


def _runs_directly(kind: type[Method], model: pm.Model, keywords: dict[str, Any]) -> bool:
    if (specification := find_specification(model)) is None or not is_as_built(model):
        return False
    others = keywords.keys() - _OWN_KEYWORDS - set(kind.option_names())
    if issubclass(kind, DensitySampler):
        return not others and kind.applies(specification)
    of_pymc = inspect.getfullargspec(inspect.unwrap(pm.sample)).kwonlyargs
    check_keywords("this sampler", others, {*of_pymc, *kind.option_names()} - {"step"})
    return not others & _NEED_THE_MODEL


def _result(
    specification: Specification, draws: Arrays, statistics: xr.Dataset, attrs: Any
) -> xr.DataTree:
    posterior = posterior_from_points(specification, draws.pop("point"))
    for name, paths in draws.items():
        dims = ("chain", "draw", "time", *ask(specification.family, Layout).path_dims(name))
        posterior[name] = specification.label(paths, dims)
    groups = {
        "posterior": posterior.assign_attrs(statistics.attrs | attrs),
        "sample_stats": statistics,
    }
    return xr.DataTree.from_dict(groups)


def run_method(
    kind: type[Method], model: pm.Model, draws: int, keywords: dict[str, Any]
) -> xr.DataTree:
    """Sample a zoo model's specification directly if possible, and else the model through PyMC."""
    if not _runs_directly(kind, model, keywords):
        with _interruptible():
            return pm.sample(
                draws,
                model=model,
                compute_convergence_checks=False,
                **kind.pymc_keywords(model, keywords),
            )
    rng, specification = np.random.default_rng(keywords.get("random_seed")), specification_of(model)
    method = kind(specification, **{k: keywords[k] for k in kind.option_names() if k in keywords})
    tune, shown = (
        keywords.get("tune", kind.tune),
        bool(keywords.get("progressbar", True)) and not keywords.get("quiet"),
    )
    plan = rng, draws, tune, keywords["chains"], keywords["cores"], shown
    method.compile()
    started = time.perf_counter()
    if isinstance(method, DensitySampler):
        density, settings = method.density(rng)
        rows, statistics = run_nutpie(density, settings, *plan)
        sampled = method.finish(rows, rng)
    else:
        sampled, statistics = run_chains(cast(Sampler, method), *plan)
    attrs = {"sampling_time": time.perf_counter() - started, "tuning_steps": tune}
    return _result(specification, sampled, statistics, attrs)
