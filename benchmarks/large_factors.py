"""Factor SV on 23 exchange rates and on 100 stocks, each in a new process and without its paths."""

import json
import sys

import numpy as np

from benchmarks import measure, peers

CASES = {"exrates.csv": (4, "factorstochvol, four factors"), "us100_prices.csv": (3, None)}
SAMPLING = {"draws": 300, "chains": 2, "keep_paths": False}


def main() -> None:
    for name, (factors, peer) in CASES.items():
        if (prices := peers.reference(name)) is None:
            continue
        y = 100 * np.log(prices).diff()[1:]
        y, form = y - y.mean(), {"factors": factors, "noise_sv": True, "mean": "zero"}
        ours = [sys.executable, peers.HERE / "ours.py", json.dumps(["factor_sv", form, SAMPLING])]
        rows = {"volzoo": peers.fit(ours, y)}
        if peer and peers.installed(peer):
            rows[peer] = peers.fit(["Rscript", peers.HERE / "peers.R", peer], y)
        measure.report(f"Factor SV, {name}, {factors} factors", rows)
