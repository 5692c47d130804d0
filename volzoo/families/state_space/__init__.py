"""Linear Gaussian states under constant, ARCH or switching disturbances."""

from volzoo.core.registry import Entry, register

_CHAINS = dict.fromkeys(["transition", "state_transition"], ((0.95, 0.05), (0.1, 0.9)))
_PARAMS = _CHAINS | {"sigma": [0.5, 1.5], "state_sigma": [[0.1, 0.5]]}

_COMMON = {
    "sigma": [0.5, 0.4, 0.6],
    "loadings": [[1.0], [0.8], [1.2]],
    "common_sigma": 0.8,
    "alpha": 0.5,
    "state_sigma": [0.1, 0.1, 0.15],
    "state_loadings": [[1.0], [1.0], [0.5]],
    "state_common_sigma": 0.2,
    "state_alpha": 0.3,
}

register(
    __name__,
    state_space=Entry("a drifting level under changing noise", _PARAMS),
    vector_state_space=Entry(
        "drifting levels with common ARCH shocks", _COMMON, several_series=True
    ),
)
