import numpy as np
import pytest

from volzoo.inference.optimisers import Box, climb

BOX = Box(np.array([-np.inf]), np.array([np.inf]))


def search(height, **keywords):
    """Climb a hill whose top is at zero, with a curvature so large that each step goes 1% of the way."""

    def hill(point):
        return [-height * point[0] ** 2 / 2, -height * point]

    return climb(hill, lambda *_: np.array([[100 * height]]), np.ones(1), BOX, **keywords)


def test_a_search_stops_once_ten_steps_gain_little():
    assert search(1.0).point[0] == pytest.approx(0.99**500)
    assert search(1.0, least_gain=0.1).point[0] == pytest.approx(0.99**10)


def test_a_slow_search_goes_on_while_it_gains():
    # Ten steps that end at x have gained height × x² (0.99⁻²⁰ - 1) / 2.
    edge = np.sqrt(0.2 / 100 / (0.99**-20 - 1))
    assert 0.99 * edge < search(100.0, least_gain=0.1).point[0] < edge
