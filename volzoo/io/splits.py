"""Find price changes that look like an unadjusted split or a mistyped price."""

import numpy as np
import pandas as pd

from volzoo.base.errors import DataWarning, warn
from volzoo.base.time_labels import time_label

_NEIGHBOURS, _MOST_NAMED = 10, 3
# By least ratio: how many usual moves the change must span, and how far from a simple ratio it may
# lie. Markets do fall by a third in a day, but the days around such a fall are wild too.
_LARGE, _SMALL = (1.8, 8.0, 0.12), (1.3, 15.0, 0.035)
_SMALL_RATIOS = {"4 for 3": 4 / 3, "3 for 2": 1.5}


def _likely_ratio(change: float, around: np.ndarray) -> str | None:
    """Name the ratio that a change of the log price stands for, unless the market could make it."""
    size, around = abs(change), np.abs(around[around != 0])
    if size > np.log(50):
        return f"{float(f'{np.exp(size):.1g}'):g} for 1"
    if len(around) < _NEIGHBOURS // 2:
        return None
    if size > np.log(_LARGE[0]):
        ratio = max(round(2 * np.exp(size)) / 2 if size < 1 else round(np.exp(size)), 2)
        is_simple = ratio > 3 or abs(size - np.log(ratio)) < _LARGE[2]
        return f"{ratio:g} for 1" if is_simple and size > _LARGE[1] * np.median(around) else None
    near = [name for name, x in _SMALL_RATIOS.items() if abs(size - np.log(x)) < _SMALL[2]]
    return near[0] if near and size > _SMALL[1] * np.sqrt(np.mean(around**2)) else None


def warn_of_splits(prices: pd.Series, subject: str) -> None:
    changes, found = np.diff(np.log(prices.to_numpy())), list[str]()
    undone = -1
    for i in np.flatnonzero(np.abs(changes) > np.log(_SMALL[0])).tolist():
        returns = i + 1 < len(changes) and abs(changes[i] + changes[i + 1]) < abs(changes[i]) / 5
        around = np.r_[
            changes[max(i - _NEIGHBOURS, 0) : i], changes[i + 1 + returns :][:_NEIGHBOURS]
        ]
        if i == undone or (ratio := _likely_ratio(changes[i], around)) is None:
            continue
        before, after = prices.iloc[i : i + 2]
        what = f"a {'reverse ' * (after > before)}split of {ratio}, or a change of unit"
        if returns:
            what, undone = f"one price mistyped by a ratio of {ratio}", i + 1
        found.append(
            f"from {before:g} to {after:g} on {time_label(prices.index, i + 1)}, like {what}"
        )
    if found:
        more = f", and {len(found) - _MOST_NAMED} more times" * (len(found) > _MOST_NAMED)
        warn(
            f"{subject} jumps {'; '.join(found[:_MOST_NAMED])}{more}. Unless the move was real, use "
            "adjusted prices or correct that row: one such return distorts every risk figure.",
            DataWarning,
        )
