"""A repeated maximum-likelihood fit of GJR-t, beside `arch`."""

from arch import arch_model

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
