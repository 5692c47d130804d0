"""Thirty stocks with partly pooled persistence, against thirty separate fits."""

import os
from pathlib import Path

import pandas as pd
import pymc as pm
import xarray as xr

import volzoo as vz
from benchmarks import measure


def pooled_garch(y: pd.DataFrame) -> pm.Model:
    with pm.Model(coords={"time": y.index, "asset": y.columns}) as model:
        logit = pm.Normal("logit", pm.Normal("centre", 3, 1), pm.HalfNormal("spread"), dims="asset")
        persistence = pm.Deterministic("persistence", pm.math.sigmoid(logit), dims="asset")
        alpha, beta = vz.distributions.stationary_coefficients(
            persistence=persistence, dims="asset"
        )
        omega = pm.LogNormal(
            "omega", pm.math.log(y.var().to_numpy() * (1 - persistence)), 1, dims="asset"
        )
        mu, nu = (
            pm.Normal("mu", 0, 1, dims="asset"),
            2 + pm.Gamma("excess_nu", 2, 0.1, dims="asset"),
        )
        given = {"mu": mu, "omega": omega, "alpha": alpha, "beta": beta, "nu": nu}
        vz.distributions.GARCH("y", dist="t", observed=y, dims=("time", "asset"), **given)
    return model


def main() -> None:
    path = Path(os.environ.get("VOLZOO_DATA", "")) / "us100_prices.csv"
    if not path.exists():
        print(f"\nThe hierarchy needs {path.name} in VOLZOO_DATA.")
        return
    y, fits = vz.log_returns(vz.read_prices(path).iloc[:, :30]), list[xr.DataTree]()
    apart = measure.elapsed(lambda: [measure.zoo_fits(vz.garch(y[x], dist="t"), [1]) for x in y])
    together = measure.elapsed(lambda: fits.extend(measure.zoo_fits(pooled_garch(y), [1])))
    table = vz.summary(fits[0])
    row = {
        "seconds": together,
        "apart": apart,
        "ratio": together / apart,
        "least ESS": table["ess_bulk"].min(),
    }
    measure.report(
        f"GARCH-t on {y.shape}, largest R-hat {table['r_hat'].max():.4f}", {"pooled": row}
    )
