"""Tell a predicted variance from the output of a filter that has run away."""

import numpy as np
import pandas as pd

_RECENT, _TOO_LOW, _TOO_HIGH, _ROUNDING = 20, 1e-2, 1e3, 1e-9


def is_constant(values: np.ndarray) -> bool:
    """Tell whether values differ only by rounding, as the sums of the shares of a whole do."""
    return bool(np.nanstd(values) <= _ROUNDING * np.nanmax(np.abs(values)))


def _limits(y: np.ndarray, periods: int) -> np.ndarray:
    """Return a series' floor and ceiling after each of its last periods, or NaN until it moves."""
    moves = pd.Series(y).dropna().diff().dropna() ** 2 / 2
    # Regressors and lags may explain most of a change, so the floor is far below the typical one.
    floors = _TOO_LOW * moves.iloc[-periods - _RECENT :].rolling(_RECENT, 1).median()
    last = range(len(y) - periods, len(y))
    return np.array([x.reindex(last, method="ffill") for x in (floors, _TOO_HIGH * moves.cummax())])


def first_implausible(variances: np.ndarray, past: np.ndarray) -> int | None:
    """Return the first variance that is out of all proportion to the changes of y before it.

    The last variance is for the period after `past`, and the others for the periods before that.
    """
    variances, columns = variances.reshape(len(variances), -1), past.reshape(len(past), -1).T
    floors, ceilings = np.stack([_limits(x, len(variances)) for x in columns], axis=-1)
    is_wild = ~np.isfinite(variances) | (variances < floors) | (variances > ceilings)
    return next(map(int, np.flatnonzero(is_wild.any(axis=1))), None)
