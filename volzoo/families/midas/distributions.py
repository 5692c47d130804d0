"""GARCH-MIDAS as a distribution for a PyMC model of one's own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from volzoo.base.errors import InputError, whole_number
from volzoo.core.pymc_form import SeriesForm, width_of
from volzoo.equations.garch import Garch
from volzoo.equations.gjr import GjrGarch
from volzoo.equations.mean import MeanEquation
from volzoo.families.midas.family import GarchMidas
from volzoo.families.shared.options import initial_variance, standardised


@dataclass(frozen=True, kw_only=True)
class _GivenLags(GarchMidas):
    def columns(self) -> dict[str, tuple[int, ...]]:
        return {"y": (), "x": (sum(self.lags),)}


class GARCHMIDAS(SeriesForm):
    """yₜ = `mu`ₜ + eₜ, where the variance of e is that of `volzoo.garch_midas`.

    Parameters
    ----------
    name : str
    x : DataFrame or tensor
        A row of lags for each period, from `volzoo.midas_lags`. To forecast, make it a `pm.Data`.
    alpha, beta, gamma, m, theta, w2 : tensor
        `gamma` is optional. There is no density unless `alpha` + `gamma` / 2 + `beta` < 1.
    lags : list of int, optional
        How many columns of `x` each series has, if there are several. They are the last axis of
        `theta` and `w2`.
    initial_variance : number, optional
    mu, dist, observed, dims, steps, shape
        As for `GARCH`.

    Examples
    --------
    >>> slow = {"x": np.ones((50, 12)), "m": 0, "theta": 0.5, "w2": 3}
    >>> y = vz.distributions.GARCHMIDAS.dist(alpha=0.1, beta=0.8, steps=50, **slow)
    """

    @classmethod
    def _family(cls, given: dict[str, Any], row: Any) -> _GivenLags:
        if "x" not in given:
            raise InputError("GARCHMIDAS needs x, the table that volzoo.midas_lags makes.")
        counts = np.atleast_1d(given.pop("lags", width_of(given["x"]))).tolist()
        return _GivenLags(
            mean=MeanEquation(constant=False),
            variance=GjrGarch() if "gamma" in given else Garch(),
            innovations=standardised(given.pop("dist", "normal")),
            initial_variance=initial_variance(
                {"initial_variance": given.pop("initial_variance", None)}
            ),
            drivers=tuple(map(str, range(len(counts)))),
            lags=tuple(whole_number("lags", count, 1) for count in counts),
        )
