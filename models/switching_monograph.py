"""The monograph on GARCH against Markov-switching variance, all by maximum likelihood."""

from typing import Any

import pymc as pm

import volzoo as vz


def garch(y: Any, p: int = 1, q: int = 1, equation: str = "garch") -> pm.Model:
    """GARCH(p, q) or "egarch", where p counts the β and q the α, the reverse of the zoo's order."""
    return getattr(vz, equation)(y, p=q, q=p)


def markov_switching(y: Any) -> pm.Model:
    """Two regimes around one mean. The monograph's "variances" h are the standard deviations `sigma`."""
    return vz.switching_variance(y, regimes=2)


def drifting_regression(y: Any, exog: Any, disturbances: str = "switching") -> pm.Model:
    """Chapter 4: coefficients that drift, under "arch" or "switching" disturbances."""
    return vz.state_space(y, exog, volatility=disturbances)
