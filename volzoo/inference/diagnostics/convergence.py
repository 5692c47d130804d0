"""Say in plain words when a sample should not be trusted."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from volzoo.base.errors import ConvergenceWarning, warn
from volzoo.base.messages import Code, Message, Remedy, Setting
from volzoo.core.fit import CUT, fit_of, parameter_draws, specification_in
from volzoo.core.specification import Specification
from volzoo.inference.diagnostics.rank_diagnostics import r_hat_and_ess
from volzoo.inference.missed_modes import MISSED, UNVISITED, missed_in_words
from volzoo.parameters import Parameter

_LARGEST_R_HAT, _HOPELESS_R_HAT, _LEAST_ESS_PER_CHAIN = 1.01, 1.2, 100
# As in PyMC, this share of a chain's draws may reach the maximum tree depth.
_MOST_AT_FULL_DEPTH, _USUAL_DEPTH = 0.05, 10
# The attribute of `sample_stats` that marks a run whose trees `sample` itself kept shallow.
DEPTH_CAPPED = "tree_depth_cap"


def flattened(
    draws: xr.Dataset, names: Iterable[str] | None = None
) -> tuple[list[str], np.ndarray]:
    """Return a label for each element, as ArviZ writes it, and an array (chain, draw, element)."""
    labels, columns = [], []
    for name in draws.data_vars if names is None else names:
        array = draws[name].transpose("chain", "draw", ...)
        indexes = [array.get_index(dim) for dim in array.dims[2:]]
        for position in np.ndindex(array.shape[2:]):
            where = ", ".join(str(index[i]) for index, i in zip(indexes, position, strict=True))
            labels.append(f"{name}[{where}]" if where else str(name))
        columns.append(array.values.reshape(*array.shape[:2], -1))
    return labels, np.concatenate(columns, axis=-1).astype(float)


def listed_elements(draws: xr.Dataset, specification: Specification | None) -> np.ndarray:
    """Flag, in the order of `flattened`, the elements that tables list."""
    declared: dict[Any, Parameter] = specification.family.space.declared if specification else {}
    flags = [
        declared[name].support.distinct(declared[name]).ravel()
        if name in declared
        else np.ones(x.size // (x.sizes.get("chain", 1) * x.sizes.get("draw", 1)), dtype=bool)
        for name, x in draws.items()
    ]
    return np.concatenate(flags)


def listed_draws(
    idata: xr.DataTree, model: pm.Model | None, given: Mapping[str, int] | None = None
) -> tuple[list[str], np.ndarray]:
    """Return `flattened` for the elements that tables list, with NaN where a draw does not count."""
    draws, specification = parameter_draws(idata, model), specification_in(idata, model)
    if given or (specification and specification.family.space.discrete):
        fit = fit_of(idata, model)
        for name, used in fit.family.in_use(fit.draws).items():
            draws[name] = draws[name].where(
                fit.label(used, list(fit.family.space.declared[name].dims))
            )
        draws = draws.where(fit.label(fit.matching(given), []))
    (labels, values), kept = flattened(draws), listed_elements(draws, specification)
    return np.array(labels)[kept].tolist(), values[..., kept]


def diagnostics(draws: np.ndarray) -> list[float]:
    """Return the mean's error, the bulk and tail ESS, and R-hat, of an array of (chain, draw).

    NaN marks draws that do not count; the chains are then cut to the shortest.
    """
    from arviz_stats.base import array_stats

    length = (~np.isnan(draws)).sum(axis=1).min()
    draws = np.array([chain[~np.isnan(chain)][:length] for chain in draws])
    if length < 8 or np.ptp(draws) == 0:
        return [np.nan] * 4
    with np.errstate(divide="ignore", invalid="ignore"):
        return [
            float(array_stats.mcse(draws)),
            float(array_stats.ess(draws)),
            float(array_stats.ess(draws, method="tail", prob=(0.05, 0.95))),
            float(array_stats.rhat(draws)) if len(draws) > 1 else np.nan,
        ]


def _divergences(statistics: xr.Dataset) -> list[str]:
    if "diverging" not in statistics or not (count := int(statistics["diverging"].sum())):
        return []
    return [
        Message(
            f"{count} of {statistics['diverging'].size} draws diverged: the sampler could not follow "
            "the posterior there.",
            Remedy("Raise ", Setting("target_accept"), " towards 1, or simplify the model."),
        )
    ]


def _full_trees(statistics: xr.Dataset, takes_nuts: bool) -> list[str]:
    if not {"reached_max_treedepth", "tree_depth"} <= set(statistics):
        return []
    reached = statistics["reached_max_treedepth"]
    if not (reached.mean("draw") > _MOST_AT_FULL_DEPTH).any():
        return []
    depth = int(statistics["tree_depth"].max())
    if takes_nuts:
        deeper = max(depth + 2, _USUAL_DEPTH)
        remedy = Remedy(Code(f'Give volzoo.sample nuts={{"max_treedepth": {deeper}}}.'))
    else:
        remedy = Remedy(
            "Raise ", Setting("tune"), ", or the max_treedepth of any step that you gave."
        )
    return [
        Message(
            f"{int(reached.sum())} of {reached.size} draws reached the maximum tree depth of {depth}: "
            f"the sampler stopped early there, so it explores slowly.",
            remedy,
            "A simpler model may help too.",
        )
    ]


def _poor_mixing(posterior: xr.Dataset, names: Iterable[str]) -> list[str]:
    found = list[str]()
    labels, draws = flattened(posterior, names)
    chains, length, _ = draws.shape
    moving = np.ptp(draws, axis=(0, 1)) > 0
    if length < 8 or not moving.any():
        return ["There are too few distinct draws to judge convergence. Take more draws."]
    labels, draws = np.array(labels)[moving].tolist(), draws[..., moving]
    r_hat, ess = r_hat_and_ess(draws)
    if chains > 1 and r_hat.max() > _LARGEST_R_HAT:
        found.append(
            Message(
                f"The chains disagree about {labels[r_hat.argmax()]} (R-hat {r_hat.max():.3f}, above "
                f"{_LARGEST_R_HAT}).",
                Remedy(
                    "Raise ",
                    Setting("tune"),
                    " and ",
                    Setting("draws"),
                    "; if that fails, the posterior has several modes.",
                ),
            )
        )
    if ess.min() < _LEAST_ESS_PER_CHAIN * chains:
        found.append(
            Message(
                f"The draws of {labels[ess.argmin()]} are worth only {ess.min():.0f} independent ones "
                f"(ESS below {_LEAST_ESS_PER_CHAIN * chains}), so its estimates are noisy.",
                Remedy("Raise ", Setting("draws"), "."),
            )
        )
    return found


def problems(idata: xr.DataTree, names: Iterable[str], takes_nuts: bool = True) -> list[str]:
    """Describe each sign that the chains have not explored the posterior.

    `takes_nuts` tells whether the sampler has the keyword `nuts`, which one remedy needs.
    """
    if CUT in idata["posterior"].attrs:
        return list(json.loads(idata["posterior"].attrs[CUT]))
    statistics = idata["sample_stats"].to_dataset() if "sample_stats" in idata else xr.Dataset()
    mixing = _poor_mixing(idata["posterior"].to_dataset(), names)
    # An extended run trades deep trees for more of them. That is no fault if its chains mix.
    harmless = DEPTH_CAPPED in statistics.attrs and not mixing
    full_trees = [] if harmless else _full_trees(statistics, takes_nuts)
    missed = [missed_in_words(x) for x in [idata["posterior"].attrs.get(MISSED)] if x]
    unvisited = [x for x in [idata["posterior"].attrs.get(UNVISITED)] if x]
    return _divergences(statistics) + full_trees + mixing + missed + unvisited


def converged(idata: xr.DataTree, names: Iterable[str]) -> bool:
    """Tell whether every element has an R-hat of at most 1.01 and a bulk ESS of at least 400.

    Chains that missed a mode have not converged either.
    """
    if {MISSED, UNVISITED} & idata["posterior"].attrs.keys():
        return False
    return chains_converged(flattened(idata["posterior"].to_dataset(), names)[1])


def chains_converged(draws: np.ndarray) -> bool:
    """Tell the same of an array by chain, draw and element."""
    if draws.shape[1] < 8 or not (moving := np.ptp(draws, axis=(0, 1)) > 0).any():
        return False
    r_hat, ess = r_hat_and_ess(draws[..., moving])
    return bool(r_hat.max() <= _LARGEST_R_HAT and ess.min() >= 4 * _LEAST_ESS_PER_CHAIN)


def clear_failure(idata: xr.DataTree) -> str | None:
    """Say why a sample is of no use at all, as opposed to imprecise."""
    if CUT in idata["posterior"].attrs:
        return None
    labels, draws = flattened(parameter_draws(idata))
    if len(draws) < 2 or draws.shape[1] < _LEAST_ESS_PER_CHAIN:
        return None
    r_hat = np.nan_to_num(r_hat_and_ess(draws)[0])
    if r_hat.max() < _HOPELESS_R_HAT:
        return None
    return f"The chains did not converge: {labels[r_hat.argmax()]} has R-hat {r_hat.max():.2f}."


def warn_of_problems(idata: xr.DataTree, names: Iterable[str], takes_nuts: bool) -> None:
    for message in problems(idata, names, takes_nuts):
        warn(message, ConvergenceWarning)
