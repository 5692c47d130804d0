import numpy as np
import pandas as pd
import pytest

from benchmarks.calibration import calibrate, uniformity


def test_the_rank_test_has_its_size():
    p_values = uniformity(pd.DataFrame(np.random.default_rng(0).random((200, 4000))))
    assert (p_values < 0.05).mean() == pytest.approx(0.05, abs=0.012)


@pytest.mark.slow
def test_calibration_passes_a_right_likelihood_and_catches_a_wrong_one():
    assert calibrate("egarch", progressbar=False)["p_value"] > 0.001
    assert calibrate("wrong likelihood", progressbar=False)["p_value"] < 0.001
