"""FIGARCH as a distribution for a PyMC model of one's own."""

from typing import Any

from volzoo.core.pymc_form import SeriesForm
from volzoo.equations.mean import MeanEquation
from volzoo.families.long_memory.factories import memory_settings
from volzoo.families.long_memory.figarch import Figarch
from volzoo.families.shared.options import initial_variance, standardised


class FIGARCH(SeriesForm):
    """yₜ = `mu`ₜ + eₜ, where the variance of e is that of `volzoo.figarch`.

    Parameters
    ----------
    name : str
    omega, phi, d, beta : tensor
        There is no density outside 0 ≤ `phi` ≤ (1 - `d`) / 2 and 0 ≤ `beta` ≤ `d` + `phi`.
    truncation, backcast, initial_variance : number, optional
        As for the factory.
    mu, dist, observed, dims, steps, shape
        As for `GARCH`.

    Examples
    --------
    >>> y = vz.distributions.FIGARCH.dist(omega=0.05, phi=0.1, d=0.5, beta=0.4, steps=50)
    """

    @classmethod
    def _family(cls, given: dict[str, Any], row: Any) -> Figarch:
        first = initial_variance({"initial_variance": given.pop("initial_variance", None)})
        return Figarch(
            mean=MeanEquation(constant=False),
            innovations=standardised(given.pop("dist", "normal")),
            initial_variance=first,
            **memory_settings(given.pop("truncation", 1000), given.pop("backcast", None), first),
        )
