"""Models whose regime follows a hidden Markov chain."""

from volzoo.core.registry import Entry, register

_CHAIN = {"mu": 0.05, "transition": [[0.95, 0.05], [0.1, 0.9]]}
_GARCH = _CHAIN | {"omega": [0.05, 0.6], "alpha": 0.1, "beta": 0.6}

register(
    __name__,
    {"regimes": ()},
    distributions=["MarkovSwitching", "SwitchingAR"],
    switching_variance=Entry("a variance for each Markov regime", _CHAIN | {"sigma": [0.6, 1.8]}),
    switching_ar=Entry(
        "an autoregression whose mean switches", _CHAIN | {"mu": [-1, 1.5], "ar": 0.3, "sigma": 0.7}
    ),
    sw_garch=Entry("GARCH whose intercept switches", _GARCH),
    sw_aparch=Entry("APARCH whose intercept switches", _GARCH | {"gamma": 0.3, "delta": 1.5}),
    ms_garch=Entry(
        "a GARCH path for each regime", _GARCH | {"alpha": [0.05, 0.1], "beta": [0.6, 0.7]}
    ),
)
