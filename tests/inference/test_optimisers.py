import numpy as np
import pytest

from volzoo.inference.optimisers import Box, climb, climb_together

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


def _two_hills(points):
    """Tops at (1, 1) and, a little lower, near (-1, -1)."""
    x, y = np.moveaxis(points, -1, 0)
    value = -((x**2 - 1) ** 2) - 0.1 * (x - 1) ** 2 - 5 * (y - x) ** 2
    slope = -4 * x * (x**2 - 1) - 0.2 * (x - 1) + 10 * (y - x)
    return 100 * value, 100 * np.stack([slope, -10 * (y - x)], axis=-1)


def test_searches_that_step_together_end_at_their_own_tops_but_for_known_ones():
    starts, box = np.array([[-3.0, -2.0], [3.0, 2.0]]), Box(np.full(2, -9.0), np.full(2, 9.0))
    ends = climb_together(_two_hills, starts, box, lambda x: np.zeros(len(x), bool), 50)
    np.testing.assert_allclose(ends, [[1, 1], [-0.947, -0.947]], atol=0.03)
    new = climb_together(_two_hills, starts, box, lambda x: (abs(x - 1) < 0.2).all(axis=1), 50)
    np.testing.assert_allclose(new, ends[1:])
