"""A first fit in a new process beside the imports that NUTS needs, by the median of seven runs."""

import sys

import pandas as pd

from benchmarks import measure, peers


def main() -> None:
    model = f"vz.gjr_garch(vz.datasets.sp500{measure.SP500}, dist='t')"
    programs = {
        "import pymc, nutpie": "import pymc, nutpie",
        "a default GJR-t fit": f"import volzoo as vz; vz.sample({model})",
        "by independence": f"import volzoo as vz; vz.sample({model}, method='independence')",
    }
    runs = [
        {k: peers.process([sys.executable, "-c", code])["wall s"] for k, code in programs.items()}
        for _ in range(7)
    ]
    seconds = pd.DataFrame(runs).median().to_dict()
    base = seconds["import pymc, nutpie"]
    rows = {k: {"wall s": x, "% of the import": 100 * x / base} for k, x in seconds.items()}
    measure.report("A new process", rows)
