"""Draw from a model's posterior."""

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
    listed,
    number_between,
    warn,
    whole_number,
)
from volzoo.base.memory import check_memory
from volzoo.base.messages import Remedy, Setting, in_python, message_of
from volzoo.compat.arviz import add_arviz_names
from volzoo.compat.interrupts import interruptible
from volzoo.core.family import (
    warn_if_approximate,
)
from volzoo.core.fit import (
    CUT,
    EXTENDED_ATTRIBUTE,
    Fit,
    add_group,
    factory_fit,
    filtered_fit,
    fit_of,
    posterior_of,
    write_specification,
)
from volzoo.core.origin import is_as_built
from volzoo.core.specification import Specification, find_specification
from volzoo.core.user_models.link import link
from volzoo.inference.diagnostics.convergence import warn_of_problems
from volzoo.inference.driver import Request, run_method, warn_of_handover
from volzoo.inference.keywords import CHOOSING_METHODS, check_sampler_keywords, own_options
from volzoo.inference.model_report import path_names
from volzoo.inference.potentials import FURTHER_LIKELIHOOD, Role, potentials_as
from volzoo.inference.progress import progress_bar
from volzoo.inference.samplers.base import Method, Substitute
from volzoo.inference.samplers.hmc_and_metropolis import Hmc, Metropolis
from volzoo.inference.samplers.independence import Independence
from volzoo.inference.samplers.nuts import Nuts
from volzoo.inference.samplers.quick import quickest
from volzoo.inference.samplers.tempering import NutsOrTempering, Tempering
from volzoo.inference.target import FamilyTarget, latent_numbers

_GENERAL: dict[str, type[Method]] = {
    "auto": NutsOrTempering,
    "nuts": Nuts,
    "hmc": Hmc,
    "metropolis": Metropolis,
    "independence": Independence,
    "tempering": Tempering,
}
# A run of fewer draws, all chains together, is taken as a trial and is not extended.
FEWEST_TO_EXTEND = 2000
DRAWS, CHAINS = 1000, 4
# A sampler that keeps no record of its tuning would still take days over more steps than these.
_MOST_TUNING = 10**8
# A log-likelihood over more numbers than this takes seconds, and shows its progress.
_MUCH_WORK = 40_000_000


def pointwise_log_likelihood(idata: xr.DataTree, model: pm.Model | None = None) -> xr.DataArray:
    """Return log p(yₜ | past) by chain, draw and time, leaving out periods with nothing observed."""
    return _pointwise(fit_of(idata, model))


def _pointwise(fit: Fit, progressbar: bool = False) -> xr.DataArray:
    fit = fit.thinned_for_filtering()
    is_slow = len(fit) * fit.specification.work_per_draw > _MUCH_WORK
    with progress_bar("Log-likelihood", len(fit), progressbar and is_slow) as show:
        terms = fit.label(fit.path("loglik", show=show), ["time"], "y")
        show(len(fit))
    observed = fit.specification.observed
    return terms if observed.all() else terms.isel(time=np.flatnonzero(observed))


def _check_room(
    specification: Specification, draws: int, log_likelihood: bool, keep_paths: bool
) -> None:
    """Refuse a fit whose output would not fit in memory, and name what avoids that."""
    family, periods = specification.family, len(specification.series["y"])
    most_terms = 2 * (family.likelihood_draws or draws)
    # By the keyword that leaves it out. The sampler's own record and the paths are held together.
    optional = {
        "keep_paths": keep_paths * 2 * draws * latent_numbers(specification),
        "log_likelihood": log_likelihood * min(draws, most_terms) * periods,
    }
    settings = [Setting(name, False) for name, size in optional.items() if size]
    remedies = [Remedy("Use ", setting, ".") for setting in settings[:1]]
    remedies += [Remedy("Or use ", setting, ".") for setting in settings[1:]]
    fewer = Remedy("Fewer ", Setting("draws"), " take less.")
    size = 4 * draws * family.space.size + sum(optional.values())
    check_memory(size, "This fit's output", *remedies, fewer)


def _check_likelihood(specification: Specification) -> None:
    """Try once, before any draw is made, a likelihood that the sampler itself never evaluates."""
    family, space = specification.family, specification.family.space
    if not family.latents():
        return
    values = space.values_at(space.start[None], *specification.statistics.values())
    try:
        family.paths(dict(zip(space.values, values, strict=True)), specification.series, ["loglik"])
    except InputError as error:
        remedy = Remedy("Or sample with ", Setting("log_likelihood", False), ".")
        raise InputError(message_of(error), remedy) from None


def _checked(keywords: dict[str, Any]) -> dict[str, Any]:
    keywords = {name: value for name, value in keywords.items() if value is not None}
    chains = keywords["chains"] = whole_number("chains", keywords.get("chains", CHAINS), 1)
    keywords["cores"] = whole_number(
        "cores", keywords.get("cores", min(chains, os.cpu_count() or 1)), 1
    )
    if "tune" in keywords:
        keywords["tune"] = whole_number("tune", keywords["tune"], 0)
        if keywords["tune"] > _MOST_TUNING:
            raise InputError(
                f"tune={keywords['tune']} is more than any sampler can use.",
                "Leave tune out, or give a few thousand.",
            )
    for settings in (keywords, keywords.get("nuts", {})):
        if "target_accept" in settings:
            number_between("target_accept", settings["target_accept"], 0, 1)
    return keywords


def _offered(specification: Specification | None) -> tuple[dict[str, type[Method]], dict[str, str]]:
    """Return the sampler of each method, and why any of them stands in for the general one."""
    if specification is None:
        return _GENERAL, {}
    own = specification.family.samplers()
    substitutes = {name: x for name, x in own.items() if isinstance(x, Substitute)}
    own = own | {name: x.sampler for name, x in substitutes.items()}
    reasons = {name: x.reason for name, x in substitutes.items()}
    return {name: kind or _GENERAL[name] for name, kind in own.items()}, reasons


def _refuse_a_collapse(idata: xr.DataTree, fit: Fit) -> None:
    collapse = None
    with keeping_the_draws("the check for a collapse"):
        collapse = fit.collapse()
    if collapse and not fit.family.priors:
        error = InputError(collapse, in_python("The draws are in this error's attribute idata."))
        vars(error)["idata"] = idata
        raise error
    if collapse:
        warn(collapse, DataWarning)


def _complete(
    idata: xr.DataTree, specification: Specification, as_built: bool, terms: bool, request: Request
) -> Fit | None:
    """Add to a zoo model's draws what every other function needs, and return their fit.

    There is none if `var_names` has left a parameter out.
    """
    if not request.keep_paths:
        kept = idata["posterior"].to_dataset().drop_dims("time", errors="ignore")
        idata["posterior"] = xr.DataTree(kept)
    write_specification(idata, specification)
    idata.attrs[EXTENDED_ATTRIBUTE] = int(not as_built)
    warn_if_approximate(specification.family, "posterior", "the posterior")
    posterior, fit = idata["posterior"].to_dataset(), None
    if set(specification.family.space.names) <= set(posterior):
        with keeping_the_draws("the checks of the parameters"):
            fit = factory_fit(specification, posterior)
    # The fits behind a cut posterior have each been checked.
    if fit is not None and CUT not in posterior.attrs:
        _refuse_a_collapse(idata, fit)
    if terms:
        with keeping_the_draws("the log-likelihood"):
            # Without a fit this fails, and the warning names the parameters that are missing.
            found = _pointwise(fit or factory_fit(specification, posterior), request.shows_progress)
            add_group(idata, "log_likelihood", found.to_dataset())
    return fit


def completed(idata: xr.DataTree, specification: Specification, terms: bool) -> xr.DataTree:
    """Return draws that `sample` did not make, with all that it adds to its own."""
    quiet = Request(0, {"progressbar": False}, terms, True, by_name=False, extend=False)
    add_arviz_names(idata)
    if (fit := _complete(idata, specification, True, terms, quiet)) is not None:
        fit.warn_of_cautions()
    return idata


def _integrate_paths_out(idata: xr.DataTree, model: pm.Model) -> None:
    """Replace terms that take a user's latent paths as given, so that ArviZ ranks the model fairly."""
    fit, stored = filtered_fit(posterior_of(idata), model), idata["log_likelihood"].to_dataset()
    if not isinstance(fit, Fit) or len(stored) > 1:
        return
    del idata["log_likelihood"]
    (given,), terms = stored.values(), fit.renamed(_pointwise(fit))
    if given.shape[2:] == terms.shape[2:]:
        terms = given.sel(draw=terms["draw"]).copy(data=terms.values)
    add_group(idata, "log_likelihood", terms.to_dataset(name=given.name))


def _judged(idata: xr.DataTree, model: pm.Model, specification: Specification | None) -> list[str]:
    """Name the variables whose convergence counts: not transformed copies, nor a family's paths."""
    posterior, paths = idata["posterior"].to_dataset(), path_names(idata, model)
    if specification is not None:
        posterior = posterior.drop_dims("time", errors="ignore")
    return [k for k in map(str, posterior) if k not in paths and not k.endswith("__")]


def sample(
    model: pm.Model,
    draws: int = DRAWS,
    method: str = "auto",
    *,
    log_likelihood: bool = True,
    keep_paths: bool = True,
    extend: bool = True,
    **keywords: Any,
) -> xr.DataTree:
    """Draw from the posterior p(θ | y) ∝ p(θ) Πₜ p(yₜ | past, θ).

    Warns in plain words of divergences, of R-hat above 1.01, of ESS below 100 a chain, and of a chain
    in which over 5% of the draws reach NUTS's maximum tree depth.

    Parameters
    ----------
    model : pymc.Model
        From a factory, or any other PyMC model. One with continuous variables is compiled to machine
        code, with any `pytensor.scan` in it; `explain` says how far.
    draws : int
        Draws kept from each chain.
    method : str
        "auto" is the best sampler for the model, which is usually "nuts". "independence" is the
        quickest for a model of few parameters, and hands over to NUTS with a warning if its proposal
        is poor. "quick" is "auto", but first tries that sampler in place of NUTS on a factory's model
        of up to 12 parameters. "tempering" adds a wide search for modes, and jumps between them.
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
        Let "auto" and "quick" go on with more steps for each draw, while R-hat is above 1.01 or ESS
        below 400. They do so with at least 2,000 draws in two or more chains, and for a few
        attempts only. A model of your own must be all machine code, without a latent path.
        The posterior's attributes name the last `sampler` and its `effort`.
    **keywords
        As for `pymc.sample`, such as `random_seed`, `tune`, `chains` (default 4), `cores`,
        `target_accept` and `progressbar`. One that belongs to another method is refused.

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
    offered, reasons = _offered(specification)
    offered = offered | {"quick": quickest(offered)}
    sampler = choose("method", method, offered)
    if not model.free_RVs:
        raise InputError(
            "priors fixes every parameter, so there is nothing to sample.",
            in_python("Use fit_ml.", "maximise"),
        )
    check = keywords.pop("compute_convergence_checks", True)
    draws, keywords = whole_number("draws", draws, 1), _checked(keywords)
    check_sampler_keywords(method, offered, model, keywords)
    takes_nuts = "nuts" in own_options(sampler) and "step" not in keywords
    if specification is not None:
        if (kept := sampler.draws_kept(specification, draws, keywords["chains"])) < draws:
            warn(
                f"The result keeps {kept} of each chain's {draws} draws, as each holds a large matrix.",
                UserWarning,
            )
        _check_room(specification, kept * keywords["chains"], log_likelihood, keep_paths)
        if log_likelihood:
            _check_likelihood(specification)
    whole = keywords["chains"] > 1 and draws * keywords["chains"] >= FEWEST_TO_EXTEND
    request = Request(
        draws,
        keywords,
        # A family gives its own terms afterwards, whatever else the model holds.
        log_likelihood=log_likelihood and specification is None,
        keep_paths=flag("keep_paths", keep_paths),
        by_name=method not in CHOOSING_METHODS,
        extend=flag("extend", extend) and method in CHOOSING_METHODS and whole,
    )
    if method in reasons:
        warn_of_handover(_GENERAL[method], sampler, reasons[method])
    as_built = specification is not None and is_as_built(model)
    # A family's own target would leave out any Deterministics.
    plain = as_built and not model.deterministics
    own = FamilyTarget(specification) if specification and plain else None
    with interruptible():
        idata, fit = run_method(sampler, model, own, request), None
    add_arviz_names(idata)
    if specification is not None:
        fit = _complete(idata, specification, as_built, log_likelihood, request)
        if further := potentials_as(Role.LIKELIHOOD, model):
            idata.attrs[FURTHER_LIKELIHOOD] = listed(further)
    else:
        link(idata, model)
        if "log_likelihood" in idata:
            with keeping_the_draws("the log-likelihood with the latent paths integrated out"):
                _integrate_paths_out(idata, model)
    if check:
        with keeping_the_draws("the checks of convergence"):
            warn_of_problems(idata, _judged(idata, model, specification), takes_nuts)
            if fit is not None:
                fit.warn_of_cautions()
    return idata
