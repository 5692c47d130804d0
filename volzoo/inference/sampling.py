"""Draw from a model's posterior."""

import math
import os
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from volzoo.base.errors import InputError, check_memory, choose, flag, whole_number
from volzoo.core.fit import fit_of, parameter_draws, record
from volzoo.core.protocols import (
    CostlyLikelihood,
    LatentPaths,
    OwnSamplers,
    ask,
    warn_if_approximate,
)
from volzoo.core.specification import Specification, find_specification
from volzoo.inference.convergence import warn_of_problems
from volzoo.inference.driver import run_method
from volzoo.inference.hmc_and_metropolis import Hmc, Metropolis
from volzoo.inference.nuts import Nuts

_GENERAL: dict[str, Any] = {
    "auto": Nuts,
    "nuts": Nuts,
    "hmc": Hmc,
    "metropolis": Metropolis,
}


def pointwise_log_likelihood(idata: xr.DataTree, model: pm.Model | None = None) -> xr.DataArray:
    """Return log p(yₜ | past) by chain, draw and time, leaving out periods with nothing observed."""
    fit = fit_of(idata, model).affordable()
    terms, observed = fit.label(fit.path("loglik"), ["time"], "y"), fit.specification.observed
    return terms if observed.all() else terms.isel(time=np.flatnonzero(observed))


def _check_room(
    specification: Specification, draws: int, log_likelihood: bool, keep_paths: bool
) -> None:
    """Refuse a fit whose output would not fit in memory, and name what avoids that."""
    family, periods = specification.family, len(specification.series["y"])
    paths = ask(family, LatentPaths)
    latent = sum([math.prod(paths.given_latents().columns()[name]) for name in paths.latents()])
    sizes = {
        "fewer draws": 4 * draws * family.space.size,
        "log_likelihood=False": log_likelihood
        * min(draws, 2 * (ask(family, CostlyLikelihood).likelihood_draws or draws))
        * periods,
        # The sampler's own record and the paths are in memory together for a while.
        "keep_paths=False": keep_paths * 2 * draws * periods * latent,
    }
    remedies = [remedy for remedy, size in sizes.items() if size][::-1]
    check_memory(sum(sizes.values()), "This fit's output", f"Use {' or '.join(remedies)}")


def sample(
    model: pm.Model,
    draws: int = 1000,
    method: str = "auto",
    *,
    log_likelihood: bool = True,
    keep_paths: bool = True,
    **keywords: Any,
) -> xr.DataTree:
    """Draw from the posterior p(θ | y) ∝ p(θ) Πₜ p(yₜ | past, θ).

    Warns in plain words of divergences, of R-hat above 1.01 and of ESS below 100 a chain.

    Parameters
    ----------
    model : pymc.Model
        From a factory, or any other PyMC model.
    draws : int
        Draws kept from each chain.
    method : {"auto", "nuts", "hmc", "metropolis", "gibbs"}
        "auto" is the best sampler for the model. "hmc" takes `leapfrog_steps` (20) steps with an
        "adapted" or "identity" `mass`, their size tuned to `target_accept` (0.8). "metropolis" is a
        random walk whose covariance comes from a pilot run in its `tune` (4,000) iterations, and
        whose scale is tuned to `target_accept` (0.25). "gibbs" is the scheme of the model's
        source, where it has one.
    log_likelihood : bool
        Store the pointwise log-likelihood of a zoo model, which `az.loo` and `az.compare` need.
        It takes 8 bytes for each draw and period.
    keep_paths : bool
        Store the draws of latent paths, such as `log_variance`, which take as much again each.
    **keywords
        As for `pymc.sample`, such as `random_seed`, `tune`, `chains` (default 4), `cores`,
        `target_accept` and `progressbar`.

    Returns
    -------
    xarray.DataTree
        For a zoo model it carries the specification and the data, so that every other function
        needs nothing else.

    Examples
    --------
    >>> idata = vz.sample(vz.garch(returns), random_seed=1, progressbar=False)
    >>> list(idata.posterior)
    ['mu', 'omega', 'alpha', 'beta']
    """
    specification = find_specification(model)
    offered = (
        _GENERAL if specification is None else ask(specification.family, OwnSamplers).samplers()
    )
    sampler = choose("method", method, offered) or _GENERAL[method]
    if not model.free_RVs:
        raise InputError("priors fixes every parameter, so there is nothing to sample.")
    check = keywords.pop("compute_convergence_checks", True)
    keywords = {name: value for name, value in keywords.items() if value is not None}
    keywords["chains"] = whole_number("chains", keywords.get("chains", 4), 1)
    keywords.setdefault("cores", min(keywords["chains"], os.cpu_count() or 1))
    if specification is not None:
        _check_room(
            specification,
            whole_number("draws", draws, 1) * keywords["chains"],
            log_likelihood,
            keep_paths,
        )
    if not flag("keep_paths", keep_paths) and "keep_paths" in sampler.option_names():
        keywords["keep_paths"] = False
    idata = run_method(sampler, model, whole_number("draws", draws, 1), keywords)
    if specification is not None:
        if not keep_paths:
            kept = idata["posterior"].to_dataset().drop_dims("time", errors="ignore")
            idata["posterior"] = xr.DataTree(kept)
        record(idata, model)
        warn_if_approximate(specification.family, "posterior", "the posterior")
        if set(specification.family.space.names) <= set(idata["posterior"]):
            fit_of(idata).check_not_collapsed()
        if log_likelihood:
            idata["log_likelihood"] = pointwise_log_likelihood(idata).to_dataset()
    if check:
        warn_of_problems(idata, map(str, parameter_draws(idata, model)))
        if specification is not None and set(specification.family.space.names) <= set(
            idata["posterior"]
        ):
            fit_of(idata).warn_of_cautions()
    return idata
