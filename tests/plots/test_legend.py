import pytest

import volzoo as vz


@pytest.mark.parametrize("place", ["left", "center", "right"])
def test_the_legend_meets_neither_a_title_nor_the_axis(idata, place):
    for ax in (vz.plots.volatility(idata), vz.plots.forecast(vz.forecast(idata, 5))):
        title = ax.set_title("S&P 500: GJR-GARCH(1,1) with t innovations", loc=place)
        ax.figure.draw_without_rendering()
        legend = ax.get_legend().get_window_extent()
        assert not legend.overlaps(title.get_window_extent())
        assert not legend.overlaps(ax.xaxis.get_tightbbox())
        assert legend.y0 >= 0
