import numpy as np
import pandas as pd
import pytest
import xarray as xr

from benchmarks.calibration import calibrate, uniformity


def test_the_rank_test_has_its_size():
    p_values = uniformity(pd.DataFrame(np.random.default_rng(0).random((200, 4000))))
    assert (p_values < 0.05).mean() == pytest.approx(0.05, abs=0.012)


@pytest.mark.slow
def test_calibration_passes_a_right_likelihood_and_catches_a_wrong_one():
    assert calibrate("egarch", progressbar=False)["p_value"] > 0.001
    assert calibrate("wrong likelihood", progressbar=False)["p_value"] < 0.001


def test_a_failed_replicate_is_counted_and_voids_the_verdict(monkeypatch):
    calls = []

    def sometimes(name, seed):
        calls.append(seed)
        if len(calls) == 3:
            raise ValueError("stuck")
        rank = xr.DataArray(np.random.default_rng(seed).random(1), {"quantity": ["a"]})
        return xr.DataTree(xr.Dataset({"rank": rank, "left_out": 2, "lengthened": 0}))

    monkeypatch.setattr("benchmarks.calibration._replicate", sometimes)
    with pytest.warns(UserWarning, match="1 of 5"):
        row = calibrate("egarch", 5, executor="serial", progressbar=False)
    assert (row["replicates"], row["failed"], row["series_left_out"]) == (4, 1, 8)
    assert np.isnan(row["p_value"])
