"""Recognise a column that follows from the period's number alone: a season, a wave or a trend."""

from dataclasses import dataclass

import numpy as np
import scipy

# With fewer, a column could repeat itself by chance.
_FEWEST_CYCLES, _FEWEST_ROWS = 3, 24


@dataclass(frozen=True)
class Season:
    """Repeats its last `cycle`, as a month's number or its dummy does."""

    cycle: tuple[float, ...]

    def after(self, elapsed: np.ndarray) -> np.ndarray:
        return np.take(self.cycle, elapsed.astype(int) - 1, mode="wrap")


@dataclass(frozen=True)
class Curve:
    """xₜ = `weight` xₜ₋₁ - xₜ₋₂ + `constant`: a sine of any period, a parabola or an exponential."""

    weight: float
    constant: float
    last: float
    before_last: float

    def after(self, elapsed: np.ndarray) -> np.ndarray:
        lags = [1.0, -self.weight, 1.0]
        state = scipy.signal.lfiltic([1.0], lags, [self.last, self.before_last])
        values = scipy.signal.lfilter(
            [1.0], lags, np.full(int(elapsed.max()), self.constant), zi=state
        )
        return values[0][elapsed.astype(int) - 1]


def _season(column: np.ndarray, allowed: float) -> Season | None:
    lengths = np.arange(2, len(column) // _FEWEST_CYCLES + 1)
    for length in lengths[np.abs(column[lengths] - column[0]) <= allowed]:
        if np.abs(column[length:] - column[:-length]).max() <= allowed:
            return Season(tuple(column[-length:]))
    return None


def _curve(column: np.ndarray, allowed: float) -> Curve | None:
    middle, bend = column[1:-1] - column[1:-1].mean(), np.diff(column, 2)
    slope = middle @ bend / (middle @ middle)
    weight, constant = 2 + slope, bend.mean() - slope * column[1:-1].mean()
    # Errors add up along the recursion, so the whole column must follow from its first two rows.
    from_the_start = Curve(weight, constant, column[1], column[0])
    if (
        not np.abs(from_the_start.after(np.arange(1, len(column) - 1)) - column[2:]).max()
        <= allowed
    ):
        return None
    return Curve(weight, constant, column[-1], column[-2])


def deterministic_term(column: np.ndarray, rounding: float) -> Season | Curve | None:
    """Return what gives every row, to within this share of the column's size."""
    if len(column) < _FEWEST_ROWS or not np.isfinite(column).all() or not np.ptp(column[1:-1]):
        return None
    allowed = rounding * np.abs(column).max()
    return _season(column, allowed) or _curve(column, allowed)
