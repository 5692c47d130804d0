"""Check later values of a series against the fitted ones: the same past, and the same unit."""

import numpy as np
import pandas as pd

from volzoo.base.quantity import autocorrelation
from volzoo.base.time_labels import row_label, time_label

# Values agree within this share of a usual change, which allows for a vendor's rounding.
_TOLERANCE = 0.01
# The usual size is that of the last few periods, or of about a year of days.
_SHORT_RUN, _LONG_RUN = 20, 250
# A pattern is suspect if right values would show it this rarely.
_RARE = 3e-4
# A run before the end can lie in many places, so it must be rarer. No run needs more rows to show.
_RARE_BEFORE_THE_END, _LONGEST_RUN = 1e-7, 12
# So many more still periods than the fitted data had may be a longer holiday.
_FURTHER_STILL = 3
# As multiples of the usual size: a value that is small, and one that is huge.
_SMALL, _HUGE, _HUGE_IF_POSITIVE = 0.2, 25, 50
# A huge value is taken for a real crash once so many usual ones have followed it.
_SETTLED = 5
# Below this autocorrelation, successive sizes are nearly enough independent.
_UNRELATED = 0.5


def tolerance_of(fitted: np.ndarray) -> np.ndarray:
    """Return, for each column, how far two tables may differ and hold the same values."""
    return _TOLERANCE * pd.DataFrame(fitted).ffill().diff().abs().mean().fillna(0).to_numpy()


def agree(ours: np.ndarray, theirs: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Flag the cells in which two tables agree."""
    return np.isclose(ours, theirs, rtol=1e-9, atol=tolerance, equal_nan=True)


def common_factor(ours: np.ndarray, theirs: np.ndarray) -> float | None:
    """Return the number by which `theirs` is a multiple of `ours`, if there is one."""
    usable = np.isfinite(ours) & np.isfinite(theirs) & (ours != 0)
    if usable.sum() < 2:
        return None
    ratios = theirs[usable] / ours[usable]
    factor = float(np.median(ratios))
    constant = np.mean(np.abs(ratios - factor) < 0.02 * abs(factor)) > 0.8
    return factor if constant and abs(factor - 1) > 0.05 else None


def other_unit(fitted: np.ndarray, again: np.ndarray) -> str | None:
    """Say so if some column of the same periods is a multiple of the fitted one."""
    for ours, theirs in zip(fitted.T, again.T, strict=True):
        if factor := common_factor(ours, theirs):
            return f"is in another unit: its earlier rows are {factor:.4g} times the fitted ones"
    return None


def other_series(fitted: np.ndarray, again: np.ndarray) -> str | None:
    """Say so if the same periods differ from the fitted ones by more than revisions explain."""
    if doubt := other_unit(fitted, again):
        return doubt
    distances = pd.DataFrame(np.abs(fitted - again)).mean()
    if (distances > 0.1 * np.nanstd(fitted, axis=0) + 1e-9 * np.abs(fitted).max(axis=0)).any():
        return "is not the series that was fitted: its earlier rows differ widely from the fit's"
    return None


def _still_runs(values: np.ndarray) -> np.ndarray:
    """Count, up to each row, the rows in a run that are missing, zero or as the one before."""
    still = pd.Series(np.isnan(values) | (values == 0) | (np.diff(values, prepend=np.nan) == 0))
    return still.groupby((~still).cumsum()).cumsum().to_numpy()


def _frozen_doubt(column: np.ndarray, values: pd.Series, where: str) -> str | None:
    # An asset may have been listed long after the others.
    listed = column[np.isfinite(column).argmax() :]
    runs, longest = _still_runs(values.to_numpy()), _still_runs(listed).max()
    if runs.max() > longest + min(longest + 1, _FURTHER_STILL):
        end = row_label(values.index, int(runs.argmax()))
        return f"is zero, unchanged or missing{where} for {runs.max()} periods, up to {end}"
    repeats = (np.diff(values, prepend=column[-1]) == 0) & (values != 0).to_numpy()
    # Rounded values repeat by chance, and the fitted ones then show it.
    if repeats.any() and len(listed) >= _LONG_RUN and pd.Index(_informative(listed)).is_unique:
        return f"repeats the value before it{where} at {row_label(values.index, int(repeats.argmax()))}"
    return None


def frozen_doubts(fitted: np.ndarray, new: pd.DataFrame) -> list[str]:
    """Say of each column whether it stands still for well longer than the fitted values ever did."""
    doubts = (
        _frozen_doubt(column, values, f" in the column {name!r}" if new.shape[1] > 1 else "")
        for column, (name, values) in zip(fitted.T, new.items(), strict=True)
    )
    return [doubt for doubt in doubts if doubt]


def _informative(values: np.ndarray) -> np.ndarray:
    """Leave out missing values and zeros, which are the same in every unit."""
    return values[np.isfinite(values) & (values != 0)]


def _usual_sizes(past: np.ndarray) -> tuple[float, float]:
    """Return the lesser and the greater of the mean absolute values, lately and for longer."""
    sizes = [float(np.abs(past[-run:]).mean()) for run in (_SHORT_RUN, _LONG_RUN)]
    return min(sizes), max(sizes)


def _ends_too_small(sizes: np.ndarray, series: int = 1) -> bool:
    """Tell whether the last sizes, as shares of the usual one, are all too small for chance.

    Each is the largest of one period, among so many `series`. As those are correlated, each
    further one counts as half an observation.
    """
    largest = np.maximum.accumulate(sizes[::-1])
    # Near zero, the chance of a return below some share of the usual size is about that share.
    log_chances = np.log(largest) * np.arange(1, len(largest) + 1) * (series + 1) / 2
    return bool(((largest < _SMALL) & (log_chances < np.log(_RARE))).any())


def _end_of_a_small_run(past: np.ndarray, new: np.ndarray) -> int | None:
    """Return the last new row that ends a run of returns too small for those just before it.

    One row is suspect below 0.03% of the usual size, two below 1.7%, three below 7%, four below 13%.
    """
    sizes = pd.Series(np.abs(np.concatenate([past[-_LONG_RUN:], new])))
    lately, longer = (sizes.rolling(run, min_periods=1).mean() for run in (_SHORT_RUN, _LONG_RUN))
    # Calm is expected to last, and a storm to have half blown over.
    usual = np.minimum(lately, (lately + longer) / 2)
    rare = np.append(np.full(len(new) - 1, _RARE_BEFORE_THE_END), _RARE)
    ends = np.zeros(len(new), dtype=bool)
    for length in range(1, min(len(new), _LONGEST_RUN) + 1):
        shares = (sizes.rolling(length).max() / usual.shift(length)).to_numpy()[-len(new) :]
        is_all_new = np.arange(len(new)) >= length - 1
        ends |= is_all_new & (shares < _SMALL) & (shares**length < rare)
    return int(np.flatnonzero(ends)[-1]) if ends.any() else None


def _is_like_returns(past: np.ndarray) -> bool:
    return past.min() < 0 < past.max() and autocorrelation(past) < _UNRELATED


def _hardly_move(new: np.ndarray, size: float) -> bool:
    """Tell whether positive values lie closer together than returns of this size ever do."""
    if len(new) < 3 or new.min() <= 0:
        return False
    # The chance of one value in their range, under a Laplace distribution.
    chance = (np.exp(-new.min() / size) - np.exp(-new.max() / size)) / 2
    return bool(new.max() < 1.5 * new.min() and len(new) * chance ** (len(new) - 1) < _RARE)


def _value_in_words(later: pd.Series, row: int) -> str:
    when = f" on {time_label(later.index, row)}" if later.index.dtype.kind != "i" else ""
    return f"{later.iloc[row]:.4g}{when}"


def _doubt_of_one(past: np.ndarray, later: pd.Series) -> str | None:
    new = later.to_numpy()
    greater = _usual_sizes(past)[1]
    positive = past.min() > 0
    usual = f"the fitted values have lately had a size of about {greater:.3g}"
    if not positive and _is_like_returns(past) and _hardly_move(new, greater):
        return f"looks like prices: it stays near {new.mean():.4g}, and {usual}"
    record = np.abs(past).max()
    huge = np.abs(new) > max(record, (_HUGE_IF_POSITIVE if positive else _HUGE) * greater)
    # Further back, only what dwarfs the record is still suspect.
    huge[:-_SETTLED] &= np.abs(new[:-_SETTLED]) > 10 * record
    if huge.any():
        value = _value_in_words(later, int(np.flatnonzero(huge)[-1]))
        return f"may be prices, or in another unit: it reaches {value}, and {usual}"
    if positive:
        too_small = new[-1] < past[-_LONG_RUN:].min() / 10
    elif _is_like_returns(past):
        if (row := _end_of_a_small_run(past, new)) is None:
            return None
        value = _value_in_words(later, row)
        return f"may be in another unit: a run of small values ends with {value}, and {usual}"
    else:
        changes = _informative(np.diff(past))
        too_small = len(changes) > 0 and _ends_too_small(
            np.abs(_informative(np.diff(new))) / _usual_sizes(changes)[0]
        )
    if too_small:
        return f"may be in another unit: it ends with {new[-1]:.3g}, and {usual}"
    return None


def unit_doubt(fitted: np.ndarray, new: pd.DataFrame) -> str | None:
    """Say why later values seem not to be in the fitted ones' unit, in words that follow "it"."""
    scaled = {}
    for column, (name, values) in zip(fitted.T, new.items(), strict=True):
        past, later = _informative(column), values[values.notna() & (values != 0)]
        if len(past) < 2 or not len(later):
            continue
        if doubt := _doubt_of_one(past, later):
            return doubt if new.shape[1] == 1 else f"in the column {name!r} {doubt}"
        if _is_like_returns(past):
            scaled[name] = values.abs().where(values != 0) / _usual_sizes(past)[0]
    # One row says little about one asset, but much about several.
    complete = pd.DataFrame(scaled).dropna()
    if len(scaled) > 1 and _ends_too_small(complete.max(axis=1).to_numpy(), len(scaled)):
        return "may be in another unit: all its columns end far smaller than the fitted values"
    return None
