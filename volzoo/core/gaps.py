"""Which days a return covers, where markets close. `seen` flags the returns by day and asset."""

import numpy as np


def closed_days(seen: np.ndarray) -> np.ndarray:
    """Flag, by day and asset, the missing returns that follow an asset's first."""
    return ~seen & np.logical_or.accumulate(seen, axis=0)


def after_closed_days(seen: np.ndarray) -> np.ndarray:
    """Flag the days into which an asset carries earlier ones."""
    return np.vstack([np.zeros_like(seen[:1]), closed_days(seen)[:-1]])


def one_day_returns(seen: np.ndarray) -> np.ndarray:
    return seen & ~after_closed_days(seen)


def over_the_gaps(daily: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Add to each day's value those of the closed days before it. The last axes are day and asset."""
    sums, carried = np.array(daily, float), after_closed_days(seen)
    for day in np.flatnonzero(carried.any(axis=1)):
        sums[..., day, carried[day]] += sums[..., day - 1, carried[day]]
    return sums


def days_spanned(seen: np.ndarray) -> np.ndarray:
    """Count, by day and asset, the days that a return on that day would cover."""
    days = np.arange(len(seen))[:, None]
    first_days = np.maximum.accumulate(np.where(after_closed_days(seen), 0, days), axis=0)
    return days - first_days + 1.0


def first_day_needed(seen: np.ndarray, day: int) -> int:
    """Return the last day, up to this one, into which nothing is carried."""
    is_clean = np.append(True, ~closed_days(seen[:day]).any(axis=1))
    return int(np.flatnonzero(is_clean)[-1])


def days_closed(seen: np.ndarray) -> np.ndarray:
    """Count the days for which each asset has been closed at the end."""
    return seen[::-1].argmax(axis=0)
