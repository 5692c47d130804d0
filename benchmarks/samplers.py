"""What the samplers' time grows with, and what a daily backtest and a hundred fits cost."""

from functools import partial
from typing import Any

import volzoo as vz
from benchmarks import measure, survey
from benchmarks.many_assets import stock_returns

SV = {"mu": 0.05, "level": -0.2, "phi": 0.95, "sigma": 0.3}
QUIET: dict[str, Any] = {"progressbar": False, "random_seed": 1}


def _refits(unit: float) -> None:
    y = vz.datasets.sp500(*measure.SP500)
    plan: dict[str, Any] = {"refit_every": 1, "method": "independence", "executor": "serial"}
    daily = partial(vz.backtest, vz.gjr_garch(y, dist="t"), **plan | QUIET)
    daily(periods=2)
    seconds = {"a backtest with 250 daily posteriors": measure.elapsed(partial(daily, periods=250))}
    if (stocks := stock_returns()) is not None:
        many = partial(vz.fit_many, stocks[-2000:], partial(vz.gjr_garch, dist="t"), **QUIET)
        seconds |= {
            "100 stocks, in this process": measure.elapsed(partial(many, executor="serial")),
            "100 stocks, starting the workers": measure.elapsed(many),
            "100 stocks, once they run": measure.elapsed(many),
        }
    measure.report("GJR-t", {name: {"s": x, "units": x / unit} for name, x in seconds.items()})


def _stochastic_volatility() -> None:
    model = vz.sv(vz.datasets.sp500(*measure.SP500))
    rows = {
        method: measure.whole_calls(model, [1, 2], method=method, log_likelihood=True)
        for method in ("auto", "nuts")
    }
    measure.report("SV, with the log-likelihood", rows)
    long = vz.simulate(vz.sv, SV, 20_000, random_seed=1)["y"]
    rows = {str(n): measure.whole_calls(vz.sv(long[:n]), [1], extend=False) for n in (2000, 20_000)}
    measure.report("SV by length", rows)


def _factors() -> None:
    if (whole := stock_returns()) is None:
        return
    whole -= whole.mean()
    build, tenth = partial(vz.factor_sv, noise_sv=True, mean="zero"), whole.iloc[:, ::10]
    parts = {
        "10 × 500": tenth[:500],
        "10 × 2,000": tenth[:2000],
        "40 × 2,000": whole.iloc[:2000, :40],
    }
    short = {"draws": 50, "tune": 30, "chains": 1}
    seconds = {}
    for name, x in parts.items():
        measure.zoo_fits(build(x), [1], draws=1, tune=1, chains=1)
        (fit,) = measure.zoo_fits(build(x), [1], **short)
        seconds[name] = {"s": fit["posterior"].attrs["sampling_time"]}
    measure.report("Factor SV, by stocks and days", seconds)


def main() -> None:
    _refits(survey.unit_seconds())
    _stochastic_volatility()
    _factors()
