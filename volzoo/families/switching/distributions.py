"""Markov switching, with the regimes integrated out, for a PyMC model of one's own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pytensor.tensor as pt

from volzoo import innovations
from volzoo.base.errors import InputError
from volzoo.core.pymc_form import SeriesForm, shape_now
from volzoo.equations.mean import MeanEquation
from volzoo.families.switching.hamilton import SwitchingVariance
from volzoo.parameters import POSITIVE, Parameter
from volzoo.recursions import Tensors


@dataclass(frozen=True, kw_only=True)
class _AnyOrder(SwitchingVariance):
    """The user's priors order the regimes. The mean that switches is called `regime_mu`."""

    def parameters(self) -> Sequence[Parameter]:
        changes: Any = {
            "sigma": {"support": POSITIVE, "rule": "positive"},
            "mu": {"name": "regime_mu"},
        }
        return [replace(p, **changes.get(p.name, {})) for p in super().parameters()]

    def by_regime_prediction(
        self, values: Tensors, state: Tensors, row: Tensors, predicted: Any
    ) -> Tensors:
        return super().by_regime_prediction(
            values | {"mu": values.get("regime_mu", pt.constant(0.0))}, state, row, predicted
        )


class MarkovSwitching(SeriesForm):
    """yₜ = `mu`ₜ + `regime_mu`(sₜ) + `sigma`(sₜ) zₜ, where Hamilton's filter sums the regimes s out.

    The chain starts from its stationary distribution. Give `sigma` an ordered prior, or the regimes
    can swap their labels.

    Parameters
    ----------
    name : str
    sigma : tensor
        The regimes are its last axis, and that of `regime_mu`, which is optional.
    transition : tensor
        Row i holds the probabilities of each regime after regime i.
    mu, dist, observed, dims, steps, shape
        As for `GARCH`.

    Examples
    --------
    >>> moves = np.array([[0.9, 0.1], [0.2, 0.8]])
    >>> y = vz.distributions.MarkovSwitching.dist(sigma=[1, 3], transition=moves, steps=50)
    """

    @classmethod
    def _family(cls, given: dict[str, Any], row: Any) -> _AnyOrder:
        if len(shape := shape_now(given.get("transition", 0))) < 2 or shape[-1] < 2:
            raise InputError(
                "MarkovSwitching needs transition, a matrix with a row for each regime."
            )
        return _AnyOrder(
            regimes=shape[-1],
            mean=MeanEquation(constant="regime_mu" in given),
            switching_mean=True,
            innovations=innovations.get(given.pop("dist", "normal")),
        )
