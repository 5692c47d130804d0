"""Several assets: GARCH margins joined by a constant or dynamic correlation."""

from volzoo.core.registry import Entry, register

_MARGINS = {"mu": 0.05, "omega": 0.06, "alpha": 0.1, "gamma": 0.05, "beta": 0.82}
_CONSTANT = _MARGINS | {"correlation": [[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]]}
_DYNAMIC = _CONSTANT | {"dcc_alpha": 0.05, "dcc_beta": 0.9, "nu": 7}

register(
    __name__,
    distributions=["DCC"],
    dcc=Entry(
        "GARCH margins with dynamic correlation", _DYNAMIC, {"dist": "t"}, several_series=True
    ),
    ccc=Entry("GARCH margins with constant correlation", _CONSTANT, several_series=True),
)
