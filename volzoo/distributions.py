"""The families and the innovations as distributions, for a PyMC model of one's own.

Each takes a name inside ``with pm.Model():``, and has a method ``dist`` for an unnamed variable.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm

from volzoo import families as _families  # noqa: F401  (registers their distributions)
from volzoo import innovations as _innovations
from volzoo.base.errors import check_choice
from volzoo.core.registry import distribution_classes

# What a unit of each coefficient adds to the persistence, under symmetric innovations.
_WEIGHTS = {
    "alpha": 1.0,
    "gamma": 0.5,
    "beta": 1.0,
    "dcc_alpha": 1.0,
    "dcc_gamma": 0.5,
    "dcc_beta": 1.0,
}


def stationary_coefficients(
    names: Sequence[str] = ("alpha", "beta"),
    persistence: Any = None,
    *,
    dims: str | tuple[str, ...] | None = None,
) -> list[Any]:
    """Add coefficients that are positive and have α + γ / 2 + β < 1 to the model at hand.

    The persistence α + γ / 2 + β is Beta(10, 1.5). The coefficients' shares of it are Dirichlet,
    with weight 8 for β and 1 for each other.

    Parameters
    ----------
    names : sequence of str
        From "alpha", "gamma" and "beta", or from the same with ``dcc_`` before them.
    persistence : tensor, optional
        Your own variable between 0 and 1, such as one that is pooled over assets.
    dims : str or tuple, optional
        The series, each of which gets coefficients of its own.

    Returns
    -------
    list
        One Deterministic for each name.

    Examples
    --------
    >>> with pm.Model():
    ...     alpha, gamma, beta = vz.distributions.stationary_coefficients(["alpha", "gamma", "beta"])
    """
    for name in names:
        check_choice("name", name, _WEIGHTS)
    prefix = "dcc_" * names[0].startswith("dcc_")
    if persistence is None:
        persistence = pm.Beta(f"{prefix}persistence", 10, 1.5, dims=dims)
    model, series = pm.modelcontext(None), (dims,) if isinstance(dims, str) else dims or ()
    shares = np.ones(1)
    if len(names) > 1:
        model.add_coord(own := f"{prefix}coefficient", list(names))
        weights = np.array([8.0 if name.endswith("beta") else 1.0 for name in names])
        shares = pm.Dirichlet(f"{prefix}shares", weights, dims=(*series, own))
    return [
        pm.Deterministic(name, persistence * shares[..., i] / _WEIGHTS[name], dims=dims)
        for i, name in enumerate(names)
    ]


class _Standardised:
    _name: ClassVar[str]

    def __new__(cls, name: str, mu: Any = 0.0, sigma: Any = 1.0, **keywords: Any) -> Any:
        return _innovations.get(cls._name).variable(name, mu, sigma, **keywords)

    @classmethod
    def dist(cls, mu: Any = 0.0, sigma: Any = 1.0, size: Any = None, **shape: Any) -> Any:
        """Return an unnamed variable."""
        return _innovations.get(cls._name).dist(mu, sigma, size, **shape)


def _standardised(title: str, name: str) -> type:
    shape = {x.name: 5 if x.name == "nu" else 0.9 for x in _innovations.get(name).parameters()}
    given = "".join(f", {key}={value}" for key, value in shape.items())
    doc = f"""`mu` + `sigma` z, where z has the factories' ``dist="{name}"``, with mean 0 and variance 1.

    Examples
    --------
    >>> y = vz.distributions.{title}.dist(sigma=2{given})
    """
    return type(title, (_Standardised,), {"_name": name, "__doc__": doc, "__module__": __name__})


_CLASSES = distribution_classes() | {
    title: _standardised(title, name)
    for title, name in {
        "Normal": "normal",
        "StudentT": "t",
        "GED": "ged",
        "Laplace": "laplace",
        "SkewNormal": "skew_normal",
        "SkewT": "skew_t",
        "SkewGED": "skew_ged",
        "AsymmetricLaplace": "asym_laplace",
        "GeneralisedT": "generalised_t",
        "Slash": "slash",
        "JohnsonSU": "johnson_su",
    }.items()
}
globals().update(_CLASSES)
__all__ = [*_CLASSES, "stationary_coefficients"]


def __getattr__(name: str) -> Any:
    raise AttributeError(f"volzoo.distributions has no {name!r}. It has {', '.join(__all__)}.")
