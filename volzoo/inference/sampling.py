"""Draw from a model's posterior."""

import math
import os
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from volzoo.base.errors import (
    DataWarning,
    InputError,
    choose,
    flag,
    keeping_the_draws,
    number_between,
    warn,
    whole_number,
)
from volzoo.base.memory import check_memory
from volzoo.core.fit import CUT, add_group, fit_of, parameter_draws, record
from volzoo.core.protocols import (
    CostlyLikelihood,
    LatentPaths,
    OwnSamplers,
    ask,
    warn_if_approximate,
)
from volzoo.core.specification import Specification, find_specification
from volzoo.inference.convergence import warn_of_problems
from volzoo.inference.driver import Request, run_method
from volzoo.inference.hmc_and_metropolis import Hmc, Metropolis
from volzoo.inference.independence import Independence, NutsOrTempering, Tempering
from volzoo.inference.interrupts import interruptible
from volzoo.inference.model_report import path_names
from volzoo.inference.nuts import Nuts

_GENERAL: dict[str, Any] = {
    "auto": NutsOrTempering,
    "nuts": Nuts,
    "hmc": Hmc,
    "metropolis": Metropolis,
    "independence": Independence,
    "tempering": Tempering,
}
# A run of fewer draws, all chains together, is taken as a trial and is not extended.
FEWEST_TO_EXTEND = 2000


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


def _check_likelihood(specification: Specification) -> None:
    """Try once, before any draw is made, a likelihood that the sampler itself never evaluates."""
    family, space = specification.family, specification.family.space
    if not ask(family, LatentPaths).latents():
        return
    values = space.values_at(space.start[None], *specification.statistics.values())
    try:
        family.paths(dict(zip(space.values, values, strict=True)), specification.series, ["loglik"])
    except InputError as error:
        raise InputError(f"{error} Or sample with log_likelihood=False.") from None


def _checked(keywords: dict[str, Any]) -> dict[str, Any]:
    keywords = {name: value for name, value in keywords.items() if value is not None}
    chains = keywords["chains"] = whole_number("chains", keywords.get("chains", 4), 1)
    keywords["cores"] = whole_number(
        "cores", keywords.get("cores", min(chains, os.cpu_count() or 1)), 1
    )
    if "tune" in keywords:
        keywords["tune"] = whole_number("tune", keywords["tune"], 0)
    for settings in (keywords, keywords.get("nuts", {})):
        if "target_accept" in settings:
            number_between("target_accept", settings["target_accept"], 0, 1)
    return keywords


def _complete(
    idata: xr.DataTree, model: pm.Model, specification: Specification, terms: bool, paths: bool
) -> None:
    """Add to a zoo model's draws what every other function needs, and refuse a collapse."""
    if not paths:
        kept = idata["posterior"].to_dataset().drop_dims("time", errors="ignore")
        idata["posterior"] = xr.DataTree(kept)
    record(idata, model)
    warn_if_approximate(specification.family, "posterior", "the posterior")
    collapse, posterior = None, idata["posterior"]
    # The fits behind a cut posterior have each been checked.
    if set(specification.family.space.names) <= set(posterior) and CUT not in posterior.attrs:
        with keeping_the_draws("the check for a collapse"):
            collapse = fit_of(idata).collapse()
    if collapse and not specification.family.priors:
        error = InputError(f"{collapse} The draws are in this error's attribute idata.")
        vars(error)["idata"] = idata
        raise error
    if collapse:
        warn(collapse, DataWarning)
    if terms:
        with keeping_the_draws("the log-likelihood"):
            add_group(idata, "log_likelihood", pointwise_log_likelihood(idata).to_dataset())


def sample(
    model: pm.Model,
    draws: int = 1000,
    method: str = "auto",
    *,
    log_likelihood: bool = True,
    keep_paths: bool = True,
    extend: bool = True,
    **keywords: Any,
) -> xr.DataTree:
    """Draw from the posterior p(θ | y) ∝ p(θ) Πₜ p(yₜ | past, θ).

    Warns in plain words of divergences, of R-hat above 1.01 and of ESS below 100 a chain.

    Parameters
    ----------
    model : pymc.Model
        From a factory, or any other PyMC model. One with continuous variables is compiled to machine
        code, with any `pytensor.scan` in it; `explain` says how far.
    draws : int
        Draws kept from each chain.
    method : {"auto", "nuts", "independence", "tempering", "hmc", "metropolis", "gibbs", "two_step"}
        "auto" is the best sampler for the model. "independence" is the quickest for a model of few
        parameters, and hands over to NUTS with a warning if its proposal is poor. "tempering" adds
        a wide search for modes, and jumps between them.
        "hmc" takes `leapfrog_steps` (20) steps with an
        "adapted" or "identity" `mass`, their size tuned to `target_accept` (0.8). "metropolis" is a
        random walk whose covariance comes from a pilot run in its `tune` (4,000) iterations, and
        whose scale is tuned to `target_accept` (0.25). "gibbs" is the scheme of the model's
        source, where it has one. "two_step" gives the cut posterior of `dcc` and `ccc`, and takes
        `margin_draws` with the `executor` and `folder` of `fit_many`.
    log_likelihood : bool
        Store the pointwise log-likelihood of a zoo or compiled model, which `az.loo` and
        `az.compare` need. It takes 8 bytes for each draw and period.
    keep_paths : bool
        Store the draws of latent paths, such as `log_variance`, which take as much again each.
    extend : bool
        Let "auto" start again with more steps for each draw, while R-hat is above 1.01 or ESS below
        400. It does so for a zoo model with at least 2,000 draws in two or more chains, and makes
        at most five attempts. The posterior's attributes name the last `sampler` and its `effort`.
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
        raise InputError("priors fixes every parameter, so there is nothing to sample. Use fit_ml.")
    check = keywords.pop("compute_convergence_checks", True)
    draws, keywords = whole_number("draws", draws, 1), _checked(keywords)
    if specification is not None:
        if (kept := sampler.draws_kept(specification, draws, keywords["chains"])) < draws:
            warn(
                f"The result keeps {kept} of each chain's {draws} draws, as each holds a large matrix.",
                UserWarning,
            )
        _check_room(specification, kept * keywords["chains"], log_likelihood, keep_paths)
        if log_likelihood:
            _check_likelihood(specification)
    if not flag("keep_paths", keep_paths) and "keep_paths" in sampler.option_names():
        keywords["keep_paths"] = False
    whole = keywords["chains"] > 1 and draws * keywords["chains"] >= FEWEST_TO_EXTEND
    extend = flag("extend", extend) and method == "auto" and whole
    request = Request(log_likelihood, method != "auto", extend)
    with interruptible():
        idata = run_method(sampler, model, draws, keywords, request)
    if specification is not None:
        _complete(idata, model, specification, log_likelihood, keep_paths)
    if check:
        with keeping_the_draws("the checks of convergence"):
            names = parameter_draws(idata, model).keys() - path_names(idata, model)
            warn_of_problems(idata, [str(k) for k in idata["posterior"] if k in names])
            if specification and set(specification.family.space.names) <= set(idata["posterior"]):
                fit_of(idata).warn_of_cautions()
    return idata
