"""Sample SW-GARCH: a step for the path and the transition matrix, and another for the rest."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from volzoo.families.specification import specification_of
from volzoo.families.switching.path_dependent import PATH
from volzoo.inference.points import start_sampler
from volzoo.inference.regime_steps import RegimeBlocks, SingleMoves, concentration
from volzoo.inference.stepping import (
    NativeDensity,
    dense_potential,
    needs_the_model,
    sample_stand_in,
)
from volzoo.inference.steps import PilotedRandomWalk


def _sample(
    model: pm.Model,
    draws: int,
    path_step: type[RegimeBlocks],
    rest_step: Callable[..., Any],
    keywords: dict[str, Any],
) -> xr.DataTree:
    specification = specification_of(model)
    family: Any = specification.family
    space, conjugate = family.space, concentration(family) is not None
    split = space.slices[family.chain.name].start if conjugate else space.size
    if needs_the_model(model, keywords) or split == 0:
        own = [model[PATH], *([model[family.chain.name]] if conjugate else [])]
        rest = [x for x in model.free_RVs if x not in own]
        steps = [
            path_step(own, model=model),
            *([rest_step(split, rest, model=model)] if rest else []),
        ]
        return pm.sample(
            draws, step=steps, model=model, compute_convergence_checks=False, **keywords
        )

    rng, starts = (
        np.random.default_rng(keywords.pop("random_seed", None)),
        start_sampler(specification),
    )
    names, initvals = ["point", *["rest_of_point"] * conjugate], []
    for _ in range(keywords["chains"]):
        point = starts(rng)
        values = space.values_at(space.constrain(point[None]), *specification.statistics.values())
        paths = family.regime_paths(
            dict(zip(space.values, values, strict=True)), specification.series, rng
        )
        parts = dict(zip(names, np.split(point, [split]), strict=False))
        initvals.append(parts | {PATH: paths[family.chain.dim][0].astype(np.int8)})

    def make_steps(flat: pm.Model) -> list[Any]:
        density = NativeDensity(specification, held=names[1:], latent=[PATH])
        own = [flat[name] for name in (PATH, *names[1:])]
        settings = {"model": flat, "logp_dlogp_func": density, "initial_point": initvals[0]}
        return [
            path_step(own, model=flat, specification=specification, names=names),
            rest_step(split, [flat["point"]], **settings),
        ]

    return sample_stand_in(specification, draws, initvals, make_steps, rng, keywords)


def sample_by_blocks(
    model: pm.Model, draws: int, *, target_accept: float = 0.92, **keywords: Any
) -> xr.DataTree:
    def nuts(size: int, variables: Any, **rest: Any) -> pm.NUTS:
        return pm.NUTS(
            variables, potential=dense_potential(size), target_accept=target_accept, **rest
        )

    return _sample(model, draws, RegimeBlocks, nuts, keywords)


def sample_by_single_moves(
    model: pm.Model, draws: int, *, target_accept: float = 0.25, tune: int = 2000, **keywords: Any
) -> xr.DataTree:
    def metropolis(size: int, variables: Any, **rest: Any) -> PilotedRandomWalk:
        return PilotedRandomWalk(variables, target_accept=target_accept, **rest)

    return _sample(model, draws, SingleMoves, metropolis, keywords | {"tune": tune})
