"""Standardised distributions: density, draws, quantiles and the moments that stationarity needs."""

from volzoo.base.errors import choose
from volzoo.innovations.base import Innovations
from volzoo.innovations.heavy_tailed import GeneralisedT, Slash
from volzoo.innovations.johnson import JohnsonSU
from volzoo.innovations.skewed import Skewed, UnstandardisedLaplace
from volzoo.innovations.symmetric import GED, Laplace, Normal, StudentT, Symmetric

__all__ = [
    "GED",
    "GeneralisedT",
    "Innovations",
    "JohnsonSU",
    "Laplace",
    "Normal",
    "Skewed",
    "Slash",
    "StudentT",
    "Symmetric",
    "UnstandardisedLaplace",
    "get",
]

_BY_NAME: dict[str, Innovations] = {
    "normal": Normal(),
    "t": StudentT(),
    "ged": GED(),
    "laplace": Laplace(),
    "skew_normal": Skewed(Normal()),
    "skew_t": Skewed(StudentT()),
    "skew_ged": Skewed(GED()),
    "asym_laplace": Skewed(Laplace()),
    "generalised_t": GeneralisedT(),
    "slash": Slash(),
    "johnson_su": JohnsonSU(),
    "unstandardised_laplace": UnstandardisedLaplace(),
}


def get(dist: str | Innovations) -> Innovations:
    """Return the distribution that a factory's ``dist=`` names.

    Parameters
    ----------
    dist : str or Innovations
        ``"normal"``, ``"t"``, ``"ged"``, ``"laplace"``, ``"skew_normal"``, ``"skew_t"``,
        ``"skew_ged"``, ``"asym_laplace"``, ``"generalised_t"``, ``"slash"``, ``"johnson_su"`` or
        ``"unstandardised_laplace"``.

    Examples
    --------
    >>> print(vz.innovations.get("t").quantile(0.01, nu=5).round(3))
    -2.606
    """
    return dist if isinstance(dist, Innovations) else choose("dist", dist, _BY_NAME)
