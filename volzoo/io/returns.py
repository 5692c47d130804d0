"""From prices to returns."""

from typing import Any

import numpy as np
import pandas as pd

from volzoo.base.errors import DataWarning, InputError, StalePricesWarning, check_choice, warn
from volzoo.base.labels import as_pandas
from volzoo.base.messages import Remedy, Setting, in_python
from volzoo.base.subject import stamp
from volzoo.base.time_labels import row_label, time_label
from volzoo.core.data import as_table, cell_label
from volzoo.io.splits import warn_of_splits

_STALE_RUN, _STALE_SHARE, _HOLIDAY = 7, 0.1, 3
_GAPS = {
    "common": "kept only the days on which every price is known",
    "carry": "carried the last price forward",
    "missing": "left the return missing on a day without a price",
}
_DROP_STALE = in_python("Drop the days without trading.", "drop_zeros")
_MASK_STALE = in_python(
    'Mark that asset as closed on those days, with prices.where(prices.diff() != 0) and gaps="missing".',
    "mask_zeros",
)


def _subject(table: pd.DataFrame, name: Any) -> str:
    return f"Column {name!r} of prices" if table.shape[1] > 1 else "prices"


def _runs(flags: np.ndarray) -> np.ndarray:
    """Return how many flags in a row end at each position."""
    return pd.Series(flags).groupby(np.cumsum(~flags)).cumsum().to_numpy()


def _until_the_first_to_end(table: pd.DataFrame, gaps: str | None) -> pd.DataFrame:
    """Cut the table where an asset's prices end, unless no more than a holiday is missing."""
    lacking = table.notna().to_numpy()[::-1].argmax(axis=0)
    name, count = table.columns[lacking.argmax()], int(lacking.max())
    if count > _HOLIDAY or (count and gaps == "carry"):
        done = "The returns of every column end there; drop this one to keep the later days"
        warn(
            f"{_subject(table, name)} has its last price at {time_label(table.index, -count - 1)}, "
            f"{count} row(s) before the end. "
            f"{done if count > _HOLIDAY else 'It is carried forward, as over a holiday'}.",
            DataWarning,
        )
    return table.iloc[:-count] if count > _HOLIDAY else table


def _carried(table: pd.DataFrame) -> pd.DataFrame:
    filled = table.ffill()
    for name, column in (table.isna() & filled.notna()).items():
        if (runs := _runs(column.to_numpy())).max() >= _STALE_RUN:
            warn(
                f"{_subject(table, name)} lacks {runs.max()} prices in a row, up to "
                f"{row_label(table.index, int(runs.argmax()))}. Carrying the last one forward gives "
                "as many zero returns, which distort a variance.",
                DataWarning,
                Remedy("Use ", Setting("gaps", "common"), "."),
            )
    return filled


def _without_gaps(table: pd.DataFrame, gaps: str | None) -> tuple[pd.DataFrame, str | None]:
    missing = table.isna().to_numpy()
    if not missing.any():
        return table, None
    if gaps is None:
        warn(
            f"{missing.any(axis=1).sum()} rows lack a price, first {cell_label(table, missing)}; "
            f"volzoo {_GAPS['common']}.",
            DataWarning,
            Remedy(
                "Pass ",
                Setting("gaps", "common"),
                " to confirm that, or ",
                Setting("gaps", "carry"),
                " to carry the last price forward.",
            ),
        )
    if gaps == "missing":
        return table.dropna(how="all"), _GAPS[gaps]
    table = _until_the_first_to_end(table, gaps)
    return (_carried(table) if gaps == "carry" else table).dropna(), _GAPS[gaps or "common"]


def _warn_of_stale_prices(quoted: pd.Series, subject: str, is_alone: bool) -> None:
    unchanged = (quoted.diff() == 0).to_numpy()
    runs = _runs(unchanged)
    if runs.max(initial=0) >= _STALE_RUN or unchanged.sum() > max(_STALE_SHARE * len(quoted), 2):
        warn(
            f"{subject} looks stale: {unchanged.mean():.0%} of the prices repeat the one before, "
            f"and {runs.max()} in a row up to {row_label(quoted.index, int(runs.argmax()))}. Zero "
            "returns distort a variance.",
            StalePricesWarning,
            _DROP_STALE if is_alone else _MASK_STALE,
        )


def log_returns(prices: Any, percent: bool = True, *, gaps: str | None = None) -> Any:
    """Return rₜ = 100 log(Pₜ / Pₜ₋₁), dated by the later price.

    Warns of stale prices: over a tenth that repeat the one before, or seven such in a row. Warns
    too of a jump that looks like an unadjusted split or a mistyped price, and changes nothing.

    Parameters
    ----------
    prices : Series, DataFrame, DataArray, array or list
        Oldest first.
    percent : bool
        False leaves out the factor of 100.
    gaps : {"common", "carry", "missing"}, optional
        What to do where a price is missing, as when markets close on different days: keep only
        the days that all columns share, or carry the last price forward, which gives a zero
        return. The default is "common", with a warning. ``.attrs["gaps"]`` says what was done.
        Either way the returns end, with a warning, where an asset lacks more than its last three
        prices. "missing" keeps every asset's own days, and puts NaN on the others, for `dcc`, `ccc`,
        `factor` and `factor_sv`. The return after a gap then covers it.

    Returns
    -------
    Series for one-dimensional prices, else DataFrame

    Examples
    --------
    >>> vz.log_returns([100, 110, 99]).round(2).tolist()
    [9.53, -10.54]
    """
    if gaps is not None:
        check_choice("gaps", gaps, _GAPS)
    prices = as_pandas("prices", prices)
    table = as_table("prices", prices, allow_missing=True)
    if (invalid := table.to_numpy() <= 0).any():
        raise InputError(
            f"prices is {table.to_numpy()[invalid][0]:g} at {cell_label(table, invalid)}, which has "
            "no logarithm.",
            "Correct or drop that row.",
            in_python("If these are already returns, use them as they are.", "take_as_returns"),
        )
    for name, column in table.items():
        _warn_of_stale_prices(column.dropna(), _subject(table, name), table.shape[1] == 1)
        warn_of_splits(column.dropna(), _subject(table, name))
    table, treatment = _without_gaps(table, gaps)
    if len(table) < 2:
        raise InputError(
            f"prices has {len(table)} complete rows, and a return needs two.", "Give more prices."
        )
    returns = (100 if percent else 1) * np.log(table / table.ffill().shift()).iloc[1:]
    if np.ndim(prices) == 1:
        returns = returns.iloc[:, 0].rename(getattr(prices, "name", None))
    if treatment:
        returns.attrs["gaps"] = treatment
    stamp(returns, "percent" if percent else "decimal")
    return returns
