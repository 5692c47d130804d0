"""Whole fits beside R's packages, each in a new process. A peer that is not installed is missing."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import arviz as az
import pandas as pd

import volzoo as vz
from benchmarks import measure

HERE = Path(__file__).parent
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def _process(command: list[Any], **environment: str) -> dict[str, float]:
    done = subprocess.run(
        [sys.executable, HERE / "cost.py", *command],
        env=os.environ | ONE_THREAD | environment,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    return json.loads(done.stdout)


def _fit(command: list[Any], y: Any, **environment: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name:
        pd.DataFrame(y).to_csv(data := Path(name) / "y.csv", index=False)
        cost = _process([*command, data, name], **environment)
        draws, times = (
            pd.read_csv(Path(name) / "draws.csv"),
            pd.read_csv(Path(name) / "times.csv").iloc[0],
        )
    chains = int(times.get("chains", 1))
    ess = min(float(az.ess(x.to_numpy().reshape(chains, -1))) for _, x in draws.items())
    return {"ESS": ess, "ESS/s": ess / times["sampling"], "compile s": times["compilation"]} | cost


def _installed(peer: str) -> bool:
    check = ["Rscript", "-e", f"library({peer.partition(',')[0]})"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


def _beside(title: str, y: Any, factory: str, keywords: dict[str, Any], peers: list[str]) -> None:
    ours = [sys.executable, HERE / "ours.py", json.dumps([factory, keywords])]
    with tempfile.TemporaryDirectory() as cache:
        rows = {
            f"volzoo, {state} cache": _fit(ours, y, VOLZOO_CACHE=cache)
            for state in ("cold", "warm")
        }
    for peer in peers:
        if _installed(peer):
            rows[peer] = _fit(["Rscript", HERE / "peers.R", peer], y)
        else:
            rows[f"{peer}: missing"] = {}
    best = rows["volzoo, warm cache"]["ESS/s"]
    measure.report(
        title,
        {
            k: x | {"ESS/s ratio": best / x["ESS/s"]} if x else {"ESS": float("nan")}
            for k, x in rows.items()
        },
    )


def _start_up() -> None:
    """Set a whole default fit beside the imports that it needs, by the median of five processes."""
    fit = f"vz.sample(vz.gjr_garch(vz.datasets.sp500{measure.SP500}, dist='t'), cores=1)"
    programs = {
        "import pymc": "import pymc",
        "and nutpie": "import pymc, nutpie",
        "and all of volzoo": "from volzoo import sample",
        "and a default GJR-t fit": f"import volzoo as vz; {fit}",
    }
    runs = [
        {name: _process([sys.executable, "-c", code])["wall s"] for name, code in programs.items()}
        for _ in range(5)
    ]
    seconds = pd.DataFrame(runs).median()
    measure.report(
        "A new process",
        {
            k: {"wall s": x, "ratio": x / seconds["import pymc"]}
            for k, x in seconds.to_dict().items()
        },
    )


def _reference(name: str) -> Any:
    path = Path(os.environ.get("VOLZOO_DATA", ".")) / name
    if path.exists():
        return pd.read_csv(path, index_col=0)
    print(f"\n{name} is not under VOLZOO_DATA, so its comparison is missing.")
    return None


def main() -> None:
    y = vz.datasets.sp500(*measure.SP500)
    y, zero = y - y.mean(), {"mean": "zero"}
    _beside("GJR-t, S&P 500", y, "gjr_garch", zero | {"dist": "t"}, ["MSGARCH", "rstan"])
    _start_up()
    _beside("Two-regime MS-GARCH, S&P 500", y, "ms_garch", zero, ["MSGARCH, two regimes"])
    _beside("SV, S&P 500", y, "sv", zero, ["stochvol"])
    if (pound := _reference("gbp_usd_ksc.csv")) is not None:
        _beside("SV, pound-dollar", pound - pound.mean(), "sv", zero, ["stochvol"])
    if (three := _reference("dax_cac_nikkei.csv")) is not None:
        _beside(
            "DCC-t, three indices",
            three,
            "dcc",
            zero | {"variance": "garch", "dist": "t"},
            ["bayesDccGarch"],
        )
