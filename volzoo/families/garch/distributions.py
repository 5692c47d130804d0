"""The GARCH equations as distributions for a PyMC model of one's own."""

from typing import Any, ClassVar

from volzoo import innovations
from volzoo.base.errors import InputError
from volzoo.core.pymc_form import SeriesForm
from volzoo.equations.beta_t_egarch import BetaTEgarch, is_student
from volzoo.equations.component import ComponentGarch
from volzoo.equations.igarch import Igarch
from volzoo.families.shared.options import standardised
from volzoo.families.shared.own_start import OwnStart, variance_settings


class GARCH(SeriesForm):
    """yₜ = `mu`ₜ + eₜ, where eₜ = √hₜ zₜ and hₜ = `omega` + Σ `alpha`ᵢ e²ₜ₋ᵢ + Σ `beta`ⱼ hₜ₋ⱼ.

    Time is the first axis, and any further axes are independent series. The density has one term
    for each period. Use ``GARCH.dist(steps=...)`` for an unnamed variable.

    Parameters
    ----------
    name : str
    mu : tensor, default 0
        It broadcasts against the whole variable, so it may vary in time.
    omega, alpha, beta : tensor
        They broadcast against the series. With several lags, those are the last axis. Nothing here
        keeps them stationary: see `stationary_coefficients`.
    p, q : int, default 1
        The number of lagged residuals and of lagged variances.
    dist : str or Innovations, default "normal"
        As for `volzoo.garch`. Give its `nu` and `skew` too.
    initial_variance : tensor or "unconditional", optional
        The first h. By default the density starts from the sample's means, as the factory does, and
        draws start from the long-run variance.
    observed, dims, steps, shape, initval
        As in PyMC, but `steps` counts all the periods. Labelled inputs are matched by label.

    Examples
    --------
    >>> with pm.Model():
    ...     alpha, beta = vz.distributions.stationary_coefficients()
    ...     y = vz.distributions.GARCH(
    ...         "y", omega=pm.HalfNormal("omega"), alpha=alpha, beta=beta, observed=returns
    ...     )
    """

    _equation: ClassVar[str] = "garch"

    @classmethod
    def _family(cls, given: dict[str, Any], row: Any) -> OwnStart:
        distribution = innovations.get(given.pop("dist", "normal"))
        return OwnStart(innovations=distribution, **variance_settings(cls._equation, given))


class GJRGARCH(GARCH):
    """`GARCH` with hₜ = `omega` + Σ (`alpha`ᵢ + `gamma`ᵢ [eₜ₋ᵢ < 0]) e²ₜ₋ᵢ + Σ `beta`ⱼ hₜ₋ⱼ.

    Examples
    --------
    >>> y = vz.distributions.GJRGARCH.dist(omega=0.1, alpha=0.02, gamma=0.1, beta=0.8, steps=50)
    """

    _equation: ClassVar[str] = "gjr"


class EGARCH(GARCH):
    """`GARCH` with log hₜ = `omega` + Σ [`alpha` (|z| - E|z|) + `gamma` z] + Σ `beta` log h.

    Examples
    --------
    >>> y = vz.distributions.EGARCH.dist(omega=0, alpha=0.1, gamma=-0.1, beta=0.9, steps=50)
    """

    _equation: ClassVar[str] = "egarch"


class APARCH(GARCH):
    """`GARCH` with σₜᵟ = `omega` + Σ `alpha` (|e| - `gamma` e)ᵟ + Σ `beta` σᵟ, where δ is `delta`.

    Examples
    --------
    >>> shape = {"gamma": 0.3, "delta": 1.5}
    >>> y = vz.distributions.APARCH.dist(omega=0.1, alpha=0.1, beta=0.8, steps=50, **shape)
    """

    _equation: ClassVar[str] = "aparch"


def _one_lag(equation: Any, law: innovations.Innovations, given: dict[str, Any]) -> OwnStart:
    if {"p", "q"} & given.keys():
        raise InputError("This distribution has one lag of each kind. Leave out p and q.")
    return OwnStart(innovations=law, **variance_settings(equation, given))


class IGARCH(GARCH):
    """`GARCH` with hₜ = `omega` + `alpha` e²ₜ₋₁ + (1 - `alpha`) hₜ₋₁. Draws start at h = 2 `omega`.

    Examples
    --------
    >>> y = vz.distributions.IGARCH.dist(omega=0, alpha=0.06, initial_variance=1, steps=50)
    """

    @classmethod
    def _family(cls, given: dict[str, Any], row: Any) -> OwnStart:
        if isinstance(given.get("initial_variance"), str):
            raise InputError(
                "IGARCH has no unconditional variance. Give initial_variance a number."
            )
        return _one_lag(Igarch(), standardised(given.pop("dist", "normal")), given)


class ComponentGARCH(GARCH):
    """`GARCH` with the `omega`, `rho`, `phi`, `alpha` and `beta` of `volzoo.component_garch`.

    Examples
    --------
    >>> trend = {"omega": 0.01, "rho": 0.99, "phi": 0.03}
    >>> y = vz.distributions.ComponentGARCH.dist(alpha=0.1, beta=0.7, steps=50, **trend)
    """

    @classmethod
    def _family(cls, given: dict[str, Any], row: Any) -> OwnStart:
        return _one_lag(ComponentGarch(), standardised(given.pop("dist", "normal")), given)


class BetaTEGARCH(GARCH):
    """`GARCH` with the `omega`, `phi`, `kappa` and perhaps `kappa_star` of `volzoo.beta_t_egarch`.

    `dist` is "t" by default.

    Examples
    --------
    >>> y = vz.distributions.BetaTEGARCH.dist(omega=0, phi=0.98, kappa=0.05, nu=7, steps=50)
    """

    @classmethod
    def _family(cls, given: dict[str, Any], row: Any) -> OwnStart:
        law = standardised(given.pop("dist", "t"))
        return _one_lag(
            BetaTEgarch(leverage="kappa_star" in given, student=is_student(law)), law, given
        )
