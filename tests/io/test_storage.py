import datetime
import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from dateutil import tz

import volzoo as vz
from tests.helpers import as_returns, convergence_ignored, short_sample
from tests.zoo import KINDS, ZOO
from volzoo.core.fit import fit_of

FORMAT_1 = Path(__file__).parent / "format1"
# The first release's files lie in the folder itself, and each later one has a subfolder.
SAVED_MODELS = [
    path for path in sorted(FORMAT_1.rglob("*.nc")) if path.stem in ZOO or path.parent != FORMAT_1
]


@pytest.fixture(scope="module")
def small(returns):
    return short_sample(vz.garch(returns[:60]), 20, tune=50, chains=2)


def test_every_kind_of_model_has_a_saved_file():
    assert set(KINDS) <= {path.stem for path in SAVED_MODELS}


@pytest.mark.parametrize("path", SAVED_MODELS, ids=lambda x: x.relative_to(FORMAT_1).as_posix())
@pytest.mark.filterwarnings("ignore:`variance` and `expected_variance` take")
def test_files_of_format_1_keep_their_meaning(path):
    # Released files must open in every later release: add fixtures, and never rewrite these.
    idata = vz.load(path)
    stored, fit = idata.log_likelihood["y"], fit_of(idata)
    error = 1e-4 + 6 * fit.family.loglik_error(fit.draws, fit.specification.series)
    np.testing.assert_allclose(fit.path("loglik").sum(axis=1), stored.sum("time")[0], atol=error)
    assert np.isfinite(vz.value_at_risk(as_returns(vz.forecast(idata, 2)))).all()


def test_an_estimate_of_format_1_keeps_its_meaning():
    result = vz.load(FORMAT_1 / "maximum_likelihood.nc")
    assert fit_of(result).path("loglik").sum() == pytest.approx(result.loglik)
    assert result.summary()["std_error"].notna().any()


@pytest.mark.slow
def test_custom_priors_reach_a_new_process(returns, tmp_path):
    priors = {
        "nu": pm.Truncated.dist(pm.Gamma.dist(2, 0.1), lower=4),
        "mu": pm.Mixture.dist([0.3, 0.7], [pm.Normal.dist(0, 0.01), pm.Laplace.dist(0, 1)]),
        "beta": 0.5 + 0.4 * pm.Beta.dist(3, 2),
        "alpha": 0.05,
    }
    idata = short_sample(vz.garch(returns[:100], dist="t", priors=priors), 100, tune=100)
    vz.save(idata, path := tmp_path / "fit.nc")
    assert az.summary(az.from_netcdf(path)).equals(az.summary(idata))
    program = "import sys, volzoo as vz; print(vz.evalue(vz.load(sys.argv[1]), {'mu': 0}))"
    printed = subprocess.run(
        [sys.executable, "-c", program, path], capture_output=True, text=True, check=True
    )
    assert printed.stdout.strip() == str(vz.evalue(idata, {"mu": 0})).strip()


def test_a_full_disk_leaves_the_old_file(small, tmp_path, monkeypatch):
    (path := tmp_path / "fit.nc").write_text("old", encoding="utf-8")

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left on device: '.*fit\.nc'"):
        vz.save(small, path)
    assert [x.read_text(encoding="utf-8") for x in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("attrs", "message"),
    [
        ({"volzoo_format": 2}, "Upgrade volzoo"),
        ({"volzoo_format": "none"}, "not written by volzoo"),
        ({"volzoo_specification": '{"component": "os.system"}'}, "uses the class os.system"),
        ({"volzoo_specification": '{"component": "GarchFamily"}'}, "damaged"),
        ({"volzoo_specification": "[1"}, "damaged"),
    ],
)
def test_foreign_and_newer_files_are_refused(small, tmp_path, attrs, message):
    vz.save(small, path := tmp_path / "fit.nc")
    tree = xr.load_datatree(path)
    tree.attrs |= attrs
    tree.to_netcdf(path)
    with pytest.raises(vz.InputError, match=message):
        vz.load(path)


def test_truncated_files_are_refused(small, tmp_path):
    vz.save(small, path := tmp_path / "fit.nc")
    content = path.read_bytes()
    for size, message in (
        (len(content) - 100, "truncated"),
        (50, "truncated"),
        (0, "not a netCDF"),
    ):
        path.write_bytes(content[:size])
        with pytest.raises(vz.InputError, match=message):
            vz.load(path)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-01", periods=60, tz="America/New_York"),
        pd.period_range("1990Q1", periods=60, freq="Q"),
        pd.Index(pd.date_range("2020", periods=60).date),
        pd.Index([f"day {i:02}" for i in range(60)]),
        pd.Index(range(100, 220, 2)),
    ],
)
def test_time_labels_come_back(returns, tmp_path, index):
    idata = short_sample(vz.garch(returns[:60].set_axis(index)), 20, tune=50, chains=2)
    vz.save(idata, path := tmp_path / "fit.nc")
    loaded = vz.load(path)
    assert list(vz.volatility(loaded).indexes["time"]) == list(index)
    with convergence_ignored():
        assert vz.criteria(loaded).equals(vz.criteria(idata))
    assert vz.plots.forecast(vz.forecast(loaded, 2)).has_data()
    assert vz.plots.volatility(loaded).has_data()


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("years_from_1700", "1700-01-01 00:00:00"),
        ("dateutil_zone", "2020-03-01 00:00:00+00:00"),
        ("dateutil_offset", "2020-03-01 00:00:00-03:00"),
        ("named_offset", "2020-03-01 03:00:00+00:00"),
    ],
)
def test_files_that_the_first_release_could_not_read_back_open(name, first, recwarn):
    volatility = vz.volatility(vz.load(Path(__file__).parent / "format1" / f"{name}.nc"))
    assert (len(volatility), str(volatility.get_index("time")[0])) == (40, first)
    assert ("shown in UTC" in str([x.message for x in recwarn])) == (name == "named_offset")
    if name == "dateutil_zone":
        assert str(volatility.get_index("time")[-1]) == "2020-04-09 00:00:00+01:00"


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("1700", periods=120, freq="3YS"),
        pd.DatetimeIndex(np.arange("1200", "1320", dtype="M8[Y]").astype("M8[s]")),
        pd.period_range("1600", periods=120, freq="Y"),
        pd.date_range("2020-03-01 09:30:00.000000001", periods=120, freq="37ns"),
        tz.gettz("America/Sao_Paulo"),
        tz.gettz("Europe/London"),
        tz.tzutc(),
        tz.tzoffset(None, 19800),
        tz.tzoffset("BRT", -10800),
        datetime.timezone(datetime.timedelta(hours=1), "CET"),
    ],
)
def test_any_dates_and_zones_read_back(index, returns, tmp_path):
    try:
        index = (
            pd.date_range("2020-03-01", periods=120, tz=index)
            if isinstance(index, datetime.tzinfo)
            else index
        )
    except AttributeError:
        pytest.skip("this pandas cannot use this dateutil's zones")
    vz.save(vz.fit_ml(vz.arch(returns[:120].set_axis(index))), tmp_path / "fit.nc")
    time = vz.volatility(vz.load(tmp_path / "fit.nc")).get_index("time")
    assert list(map(str, time)) == list(map(str, index))


def test_what_cannot_be_read_back_is_refused_and_the_old_file_stays(small, tmp_path):
    vz.save(small, path := tmp_path / "fit.nc")
    before, odd = path.read_bytes(), small.copy()
    odd["posterior"]["notes"] = xr.DataArray(
        [{"a": 1}] * small.posterior.sizes["chain"], dims="chain"
    )
    with pytest.raises(vz.InputError, match="cannot be saved so that it reads back"):
        vz.save(odd, path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_damage_anywhere_is_found(small, tmp_path):
    vz.save(small, path := tmp_path / "fit.nc")
    whole = path.read_bytes()
    for name in ("beta", "omega"):
        with h5py.File(path) as file:
            start = file["posterior"][name].id.get_offset()
        path.write_bytes(
            whole[: start + 8] + bytes(64) + whole[start + 72 : -16]
        )  # As if another tool had copied it.
        with pytest.raises(vz.InputError, match=f"damaged: '/posterior/{name}'"):
            vz.load(path)
    for start in range(600, len(whole) - 512, len(whole) // 50):
        path.write_bytes(whole[:start] + b"\1" * 512 + whole[start + 512 :])
        with pytest.raises(vz.InputError, match="damaged"):
            vz.load(path)


def test_texts_that_are_missing_do_not_stop_a_save(small, tmp_path):
    notes = np.array([None] * (small.posterior.sizes["chain"] - 1) + ["diverged"], dtype=object)
    (noted := small.copy())["sample_stats"]["message"] = xr.DataArray(notes, dims="chain")
    vz.save(noted, tmp_path / "fit.nc")
    assert vz.load(tmp_path / "fit.nc").sample_stats["message"].values[-1] == "diverged"


def test_saving_takes_little_memory(idata, tmp_path):
    vz.save(idata, tmp_path / "first.nc")
    tracemalloc.start()
    vz.save(idata, tmp_path / "fit.nc")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * idata.nbytes
