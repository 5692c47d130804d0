"""The No-U-Turn sampler, by nutpie."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray as xr

from volzoo.families.specification import Specification, find_specification, is_as_built
from volzoo.inference.density import posterior_gradient
from volzoo.inference.nutpie_bridge import nutpie_model
from volzoo.inference.points import posterior_from_points, start_sampler
from volzoo.native.kernel import Kernel

_TUNE, _TARGET_ACCEPT = 500, 0.9
# These posteriors are small and strongly correlated: keep nearly every direction in the mass matrix.
_LOW_RANK = {"adaptation": "low_rank", "mass_matrix_eigval_cutoff": 1.2}
# The `pm.sample` keywords that the direct route understands; any other goes through `pm.sample`.
DIRECT_KEYWORDS = {"tune", "chains", "cores", "random_seed", "progressbar", "quiet", "nuts"}
_STATISTICS = [
    "depth",
    "maxdepth_reached",
    "step_size",
    "step_size_bar",
    "mean_tree_accept",
    "n_steps",
    "logp",
    "energy",
    "energy_error",
    "diverging",
    "gradient",
]


def run_nutpie(
    model: Any,
    draws: int,
    *,
    tune: int,
    chains: int,
    nuts: Mapping[str, Any],
    cores: int,
    random_seed: Any = None,
    progressbar: Any = True,
    quiet: bool = False,
) -> xr.DataTree:
    """Return the draws of a bridged model's `point`, with the sampler's statistics."""
    settings = {"maxdepth" if name == "max_treedepth" else name: x for name, x in nuts.items()}
    started = time.perf_counter()
    raw = nutpie.sample(
        model,
        draws=draws,
        tune=max(tune, 1),
        chains=chains,
        cores=cores,
        seed=int(np.random.default_rng(random_seed).integers(2**63)),
        save_warmup=False,
        progress_bar=bool(progressbar) and not quiet,
        **settings,
    )
    statistics = raw["sample_stats"].to_dataset()
    attrs = {"sampling_time": time.perf_counter() - started, "tuning_steps": tune}
    groups = {
        "posterior": raw["posterior"]
        .to_dataset()
        .drop_attrs()
        .assign_attrs(statistics.attrs | attrs),
        "sample_stats": statistics[[name for name in _STATISTICS if name in statistics]],
    }
    return xr.DataTree.from_dict(groups)


def _direct(
    specification: Specification, kernel: Kernel, draws: int, **keywords: Any
) -> xr.DataTree:
    started, keywords["nuts"] = time.perf_counter(), keywords["nuts"] | {"store_gradient": True}
    bridged = nutpie_model(kernel, specification.inputs, start_sampler(specification))
    raw = run_nutpie(bridged, draws, **keywords)
    points, attrs = raw["posterior"]["point"], raw["posterior"].attrs
    posterior = posterior_from_points(specification, np.asarray(points))
    posterior.attrs = attrs | {"sampling_time": time.perf_counter() - started}
    statistics = raw["sample_stats"].to_dataset().assign(unconstrained_draw=points)
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": statistics})


def sample_nuts(model: pm.Model, draws: int, **keywords: Any) -> xr.DataTree:
    """Sample a continuous model, with `pm.sample`'s keywords."""
    nuts = {"target_accept": keywords.pop("target_accept", _TARGET_ACCEPT)} | keywords.get(
        "nuts", {}
    )
    by_nutpie = keywords.get("nuts_sampler") in (None, "nutpie") and not (
        {"step", "trace", "callback", "init"} & set(keywords)
    )
    if by_nutpie and "adaptation" not in nuts:
        nuts = _LOW_RANK | nuts
    keywords = {"tune": _TUNE if by_nutpie else None} | keywords | {"nuts": nuts}
    specification = find_specification(model)
    if specification is not None and is_as_built(model) and set(keywords) <= DIRECT_KEYWORDS:
        kernel = posterior_gradient(specification.family)
        if isinstance(kernel, Kernel):
            kernel.load()
            return _direct(specification, kernel, draws, **keywords)
    return pm.sample(draws, model=model, compute_convergence_checks=False, **keywords)
