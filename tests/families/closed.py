"""Returns that span gaps, as one normal vector of all the days' returns and a matrix that adds them."""

import numpy as np
from scipy import linalg


def spanned(daily, seed=0, share=0.08):
    """Close markets at random and on one whole day, with a late start and two closed at the end."""
    closed = np.random.default_rng(seed).random(daily.shape) < share
    closed[:12, 0] = closed[-3:, 1] = closed[-1, 0] = closed[20] = True
    prices = np.where(closed, np.nan, daily.cumsum(axis=0))
    y = np.full(daily.shape, np.nan)
    for i, column in enumerate(prices.T):
        days = np.flatnonzero(~np.isnan(column))
        y[days, i] = np.r_[daily[days[0], i], np.diff(column[days])]
    return y


def span(y, day, asset):
    """Return the days that this day's return would cover."""
    earlier = np.flatnonzero(~np.isnan(y[:day, asset]))
    return range(earlier[-1] + 1 if len(earlier) else day, day + 1)


def predictions(y, means, covariances):
    """Return each day's mean and covariance given the earlier returns, from those of single days."""
    days, assets = y.shape
    adding = np.zeros((days, assets, days, assets))
    for t, i in np.ndindex(y.shape):
        adding[t, i, span(y, t, i), i] = 1
    adding = adding.reshape(y.size, y.size)
    mean = adding @ np.broadcast_to(means, y.shape).ravel()
    whole = (
        adding @ linalg.block_diag(*np.broadcast_to(covariances, (days, assets, assets))) @ adding.T
    )
    found = []
    for t in range(days):
        past, now = np.flatnonzero(~np.isnan(y[:t])), t * assets + np.arange(assets)
        slopes = np.linalg.solve(whole[np.ix_(past, past)], whole[np.ix_(past, now)]).T
        shift = slopes @ (y.ravel() - mean)[past]
        found.append(
            (mean[now] + shift, whole[np.ix_(now, now)] - slopes @ whole[np.ix_(past, now)])
        )
    return tuple(map(np.array, zip(*found, strict=True)))
