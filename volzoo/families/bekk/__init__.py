"""Several assets whose whole covariance matrix follows one recursion."""

from volzoo.core.registry import Entry, register

_PARAMS = {
    "mu": 0.05,
    "omega": 0.05,
    "omega_correlation": [[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]],
    "a": [[0.3, 0.1, 0.0], [0.0, 0.3, 0.0], [0.0, -0.05, 0.25]],
    "g": [[0.9, 0.0, 0.0], [0.02, 0.9, 0.0], [0.0, 0.0, 0.92]],
}

register(
    __name__,
    distributions=["BEKK"],
    bekk=Entry("a covariance matrix with spillovers between assets", _PARAMS, several_series=True),
)
