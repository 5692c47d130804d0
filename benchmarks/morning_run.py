"""`volzoo risk` on a book of 30 holdings with holidays, in warm GJR-t fits beyond its imports."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import volzoo as vz
from benchmarks import measure, peers, real_returns
from benchmarks.risk_report import IMPORTS

DAYS = 2000


def _books() -> dict[str, pd.DataFrame]:
    stocks, indices = real_returns.table("us100_prices"), real_returns.table("world8")
    days = stocks.index
    # The stocks get the holidays that other markets have in later years.
    closed = indices.isna().to_numpy()[: len(days)]
    found = {}
    for first in (0, 30, 60):
        own = stocks.iloc[:, first : first + 30]
        found[f"stocks from {first + 1}"] = own.mask(closed[:, np.arange(30) % 3 * 2])[-DAYS - 1 :]
    return found


def _seconds(*arguments: str) -> float:
    return peers.process([sys.executable, *arguments])["wall s"]


def main() -> None:
    rows, y = dict[str, dict[str, float]](), vz.datasets.sp500()[-DAYS:]
    for name, prices in _books().items():
        with tempfile.TemporaryDirectory() as folder:
            files = [
                str(Path(folder, x)) for x in ("prices.csv", "book.csv", "fit.nc", "risk.html")
            ]
            values = pd.Series(np.where(np.arange(30) % 4, 1e6, -1e6), prices.columns, name="value")
            values.rename_axis("asset").to_csv(files[1])
            options = "--positions", files[1], "--fit", files[2], "--out", files[3], "--cores", "1"
            command, seconds = ("-m", "volzoo", "risk", files[0], *options, "--seed", "1"), {}
            # The first run of all compiles, and is not counted.
            for run, days in [("warm-up", -1)] * (not rows) + [
                ("first day", -1),
                ("next day", None),
            ]:
                if days:
                    Path(files[2]).unlink(missing_ok=True)
                prices[:days].to_csv(files[0])
                seconds[run] = _seconds(*command) - _seconds("-c", IMPORTS)

        def fit() -> None:
            vz.sample(vz.gjr_garch(y, dist="t"), method="nuts", cores=1, progressbar=False)

        unit = min(measure.elapsed(fit) for _ in range(3))
        rows[name] = {run: seconds[run] / unit for run in ("first day", "next day")}
    measure.report("A book of 30, from its files to its report, in GJR-t fits", rows)
