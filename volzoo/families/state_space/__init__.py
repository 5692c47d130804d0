"""Linear Gaussian states under constant, ARCH or switching disturbances."""

from volzoo.core.registry import Entry, register

_CHAINS = dict.fromkeys(["transition", "state_transition"], ((0.95, 0.05), (0.1, 0.9)))
_PARAMS = _CHAINS | {"sigma": [0.5, 1.5], "state_sigma": [[0.1, 0.5]]}

register(__name__, state_space=Entry("a drifting level under changing noise", _PARAMS))
