"""Hand-written `scan` models under `volzoo.sample` and under `pymc.sample` with nutpie.

Each runs in a new process with empty caches, so that its first call pays for all compilation.
"""

import time
from typing import Any

import numpy as np

import volzoo as vz
from benchmarks import hand_written, measure


def _run(name: str, ours: bool) -> dict[str, Any]:
    y = vz.datasets.sp500(*measure.SP500).to_numpy()
    model = vz.gjr_garch(y, dist="t") if name == "factory" else getattr(hand_written, name)(y)
    started = time.perf_counter()
    fits = [
        vz.sample(model, random_seed=1, cores=1, progressbar=False)
        if ours
        else measure.pymc_fit(model)
    ]
    first_call = time.perf_counter() - started
    fits += measure.zoo_fits(model, (2, 3, 4)) if ours else []
    return {
        "first call": first_call,
        "ESS/s": measure.ess_per_second(fits, [x.name for x in model.free_RVs]),
        "summary": vz.summary(fits[0], model=model),
    }


def main() -> None:
    y, rows = vz.datasets.sp500(*measure.SP500).to_numpy(), {}
    for build in hand_written.TIMED:
        ours, theirs = (measure.with_empty_caches(_run, build.__name__, x) for x in (True, False))
        mine, pymcs = ours["summary"], theirs["summary"].loc[ours["summary"].index]
        errors = np.hypot(mine["mcse"], pymcs["mcse"])
        rows[build.__name__] = {
            "compiled": vz.explain(build(y)).compiled,
            "ESS/s": ours["ESS/s"],
            "ESS/s ratio": ours["ESS/s"] / theirs["ESS/s"],
            "first call, s": ours["first call"],
            "first call ratio": theirs["first call"] / ours["first call"],
            "largest gap, in errors": (abs(mine["mean"] - pymcs["mean"]) / errors).max(),
        }
    rows["gjr_garch, the factory"] = {
        "ESS/s": measure.with_empty_caches(_run, "factory", True)["ESS/s"]
    }
    measure.report("Hand-written scan, against pymc.sample", rows)
    compiled = {x.__name__: {"compiled": vz.explain(x(y)).compiled} for x in hand_written.OTHERS}
    measure.report("Ten more", compiled)
