"""`volzoo risk` on 2,500 days of three series, beyond its imports, in the survey's unit."""

import sys
import tempfile
from pathlib import Path

import volzoo as vz
from benchmarks import measure, peers, survey

IMPORTS = "import pymc, volzoo.cli.main, volzoo.risk.report, volzoo.plots, arviz_stats.base"


def main() -> None:
    unit, rows = survey.unit_seconds(), {}
    with tempfile.TemporaryDirectory() as folder:
        for name in ("sp500", "nasdaq", "wti"):
            getattr(vz.datasets, name)(prices=True)[-2501:].to_csv(file := Path(folder, "x.csv"))
            command = [sys.executable, "-m", "volzoo", "risk", str(file), "--seed", "1"]
            command += ["--out", str(Path(folder, f"{name}.html"))]
            # The quicker run has nothing left to compile.
            whole, imports = (
                min(peers.process(x)["wall s"] for _ in range(2))
                for x in (command, [sys.executable, "-c", IMPORTS])
            )
            rows[name] = {"s": whole, "imports s": imports, "units": (whole - imports) / unit}
    measure.report("From a file to a risk report", rows)
