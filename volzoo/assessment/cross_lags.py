"""Test whether some assets lead others by one period."""

import numpy as np
from scipy import stats

# Of more assets than this, the leading principal components stand for the rest.
_MOST_REGRESSORS = 10


def _left_by(design: np.ndarray, z: np.ndarray) -> tuple[float, int]:
    coefficients, _, rank, _ = np.linalg.lstsq(design, z)
    return float(((z - design @ coefficients) ** 2).sum()), int(rank)


def cross_lag_tests(z: np.ndarray) -> np.ndarray:
    """Return each asset's F and p-value, for adding all the last period's z to its own as regressors.

    `z` are standardised residuals by period and asset. A missing regressor counts as zero.
    """
    lags, found = np.nan_to_num(z[:-1]), np.full((z.shape[1], 2), np.nan)
    components = np.linalg.svd(lags, full_matrices=False)[0][:, :_MOST_REGRESSORS]
    for i, later in enumerate(z[1:].T):
        seen = ~np.isnan(later)
        own = np.column_stack([np.ones(len(lags)), lags[:, i]])[seen]
        before, few = _left_by(own, later[seen])
        after, many = _left_by(np.hstack([own, components[seen]]), later[seen])
        if few < many < seen.sum() and after > 0:
            degrees = many - few, seen.sum() - many
            statistic = (before / after - 1) * degrees[1] / degrees[0]
            found[i] = statistic, stats.f.sf(statistic, *degrees)
    return found
