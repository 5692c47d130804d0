"""Reversible jump on the lynx series, orders 1 to 13 and delays 1 to 4."""

import numpy as np

import volzoo as vz
from benchmarks import measure

DRAWS, TUNE = 12_000, 500


def main() -> None:
    y, rows = np.log10(vz.datasets.lynx()), {}
    for priors in ("objective", None):
        (fit,) = measure.zoo_fits(vz.lstar(y, None, priors=priors), [1], draws=DRAWS, tune=TUNE)
        rows[priors or "default"] = {
            "iterations/s": 4 * (DRAWS + TUNE) / fit["posterior"].attrs["sampling_time"],
            "ESS/s of the order": measure.ess_per_second([fit], ["order"]),
        }
    measure.report("LSTAR on lynx", rows)
