"""A repeated maximum-likelihood fit of GJR-t, beside `arch`, and of two regimes beside statsmodels."""

from arch import arch_model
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
    regimes, markov = (
        vz.switching_variance(y),
        MarkovRegression(y.to_numpy(), 2, switching_trend=False, switching_variance=True),
    )
    slow, fast = (measure.seconds_per_call(x) for x in (markov.fit, lambda: vz.fit_ml(regimes)))
    rows = {
        "statsmodels, 1 start": {"ms": 1e3 * slow},
        "volzoo, 12 starts": {"ms": 1e3 * fast, "times faster": slow / fast},
    }
    measure.report("Maximum likelihood, two regimes", rows)
