"""Repeated maximum-likelihood fits, beside `arch` and statsmodels."""

from functools import partial

from arch import arch_model
from statsmodels.tools import add_constant
from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import volzoo as vz
from benchmarks import measure


def main() -> None:
    y = vz.datasets.sp500(*measure.SP500)
    ours, theirs = vz.gjr_garch(y, dist="t"), arch_model(y, o=1, dist="t")
    calls = {
        "arch": lambda: theirs.fit(disp="off"),
        "volzoo.fit_ml, 3 starts": lambda: vz.fit_ml(ours),
        "the same, with standard errors": lambda: vz.fit_ml(ours).std_errors(),
        "the same, building the model too": lambda: vz.fit_ml(vz.gjr_garch(y, dist="t")),
    }
    seconds = {name: measure.seconds_per_call(call) for name, call in calls.items()}
    rows = {
        name: {"ms": 1e3 * x, "times faster": seconds["arch"] / x} for name, x in seconds.items()
    }
    measure.report("Maximum likelihood, GJR-t", rows)
    growth, leading = (
        vz.datasets.wti().resample("MS").sum(),
        vz.datasets.wti().resample("MS").std().shift().bfill(),
    )
    varying = {"exog_tvtp": add_constant(leading.to_numpy()), "switching_ar": False}
    pairs = {
        "two regimes, statsmodels": (
            vz.switching_variance(y),
            MarkovRegression(y.to_numpy(), 2, switching_trend=False, switching_variance=True).fit,
        ),
        "Hamilton's AR(4) with varying transitions, statsmodels": (
            vz.switching_ar(growth, 4, transition_exog=leading),
            MarkovAutoregression(growth.to_numpy(), 2, 4, **varying).fit,
        ),
        "FIGARCH, arch": (vz.figarch(y), partial(arch_model(y, vol="FIGARCH").fit, disp="off")),
    }
    rows = {}
    for name, (model, peer) in pairs.items():
        slow, fast = (measure.seconds_per_call(x) for x in (peer, partial(vz.fit_ml, model)))
        rows[name] = {
            "their ms, one start": 1e3 * slow,
            "our ms": 1e3 * fast,
            "times faster": slow / fast,
        }
    measure.report("Maximum likelihood, with our default starts", rows)
