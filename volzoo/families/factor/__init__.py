"""Factor models, with constant or with stochastic variances."""

from volzoo.core.registry import Entry, register

_SHARED = {"mu": 0.05, "loadings": [[1], [0.7], [1.2]], "noise_variance": [0.3, 0.5, 0.4]}
_STATIC = _SHARED | {"factor_variance": [0.8]}
_DYNAMIC = _SHARED | {"level": -0.2, "phi": 0.9, "sigma": 0.35}

register(
    __name__,
    factor=Entry("common factors with constant variances", _STATIC, several_series=True),
    factor_sv=Entry("common factors with stochastic volatility", _DYNAMIC, several_series=True),
)
