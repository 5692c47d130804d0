import numpy as np

import volzoo as vz
from tests.families.garch import loops


def test_volatility_summarises_each_draws_path(returns, idata):
    paths = vz.volatility(idata, draws=True)
    one = {name: x[2, 17].item() for name, x in idata.posterior.items()}
    _, variances = loops.paths("gjr_garch", returns.to_numpy(), one)
    np.testing.assert_allclose(paths[2, 17] ** 2, variances)
    summary = vz.volatility(idata, prob=0.8)
    assert summary.indexes["time"].equals(returns.index)
    np.testing.assert_allclose(summary, paths.mean(["chain", "draw"]))
    np.testing.assert_allclose(
        [summary.lower, summary.upper], paths.quantile([0.1, 0.9], ["chain", "draw"])
    )


def test_summary_has_equal_tails(idata):
    row, draws = vz.summary(idata, 0.9).loc["nu"], idata.posterior["nu"].values
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.05, 0.95])]
    np.testing.assert_allclose(row[["mean", "sd", "lower", "upper"]], expected)


def test_plot_draws_the_path(idata):
    line = vz.plots.volatility(idata).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), vz.volatility(idata))
