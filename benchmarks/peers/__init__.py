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


def process(command: list[Any], **environment: str) -> dict[str, float]:
    done = subprocess.run(
        [sys.executable, HERE / "cost.py", *command],
        env=os.environ | measure.ONE_THREAD | environment,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    return json.loads(done.stdout)


def fit(command: list[Any], y: Any, **environment: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name:
        pd.DataFrame(y).to_csv(data := Path(name) / "y.csv", index=False)
        cost = process([*command, data, name], **environment)
        draws, times = (
            pd.read_csv(Path(name) / "draws.csv"),
            pd.read_csv(Path(name) / "times.csv").iloc[0],
        )
    chains = int(times.get("chains", 1))
    ess = min(float(az.ess(x.to_numpy().reshape(chains, -1))) for _, x in draws.items())
    return {"ESS": ess, "ESS/s": ess / times["sampling"], "compile s": times["compilation"]} | cost


def installed(peer: str) -> bool:
    check = ["Rscript", "-e", f"library({peer.partition(',')[0]})"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


def _beside(title: str, y: Any, factory: str, keywords: dict[str, Any], peers: list[str]) -> None:
    ours = [sys.executable, HERE / "ours.py", json.dumps([factory, keywords, {}])]
    with tempfile.TemporaryDirectory() as cache:
        rows = {
            f"volzoo, {state} cache": fit(ours, y, VOLZOO_CACHE=cache) for state in ("cold", "warm")
        }
    for peer in peers:
        if installed(peer):
            rows[peer] = fit(["Rscript", HERE / "peers.R", peer], y)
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


def reference(name: str) -> Any:
    path = Path(os.environ.get("VOLZOO_DATA", ".")) / name
    if path.exists():
        return pd.read_csv(path, index_col=0)
    print(f"\n{name} is not under VOLZOO_DATA, so its comparison is missing.")
    return None


def main() -> None:
    y = vz.datasets.sp500(*measure.SP500)
    y, zero = y - y.mean(), {"mean": "zero"}
    _beside("GJR-t, S&P 500", y, "gjr_garch", zero | {"dist": "t"}, ["MSGARCH", "rstan"])
    _beside("Two-regime MS-GARCH, S&P 500", y, "ms_garch", zero, ["MSGARCH, two regimes"])
    if (three := reference("dax_cac_nikkei.csv")) is not None:
        _beside(
            "DCC-t, three indices",
            three,
            "dcc",
            zero | {"variance": "garch", "dist": "t"},
            ["bayesDccGarch"],
        )
