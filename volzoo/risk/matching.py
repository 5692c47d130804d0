"""Find a book's series among a model's, and check by their values that they are the same."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from volzoo.base.errors import DataWarning, InputError, listed, warn
from volzoo.base.messages import in_python
from volzoo.base.time_labels import comparable, is_dated, is_default, like_time, time_label
from volzoo.core.agreement import agree, tolerance_of

# What turns a model's series into plain logarithms, by their unit.
SCALES = {"percent": 0.01, "decimal": 1.0}
_FIT_THE_BOOK = in_python("Fit the model to book.returns.")
_UPDATE = in_python("Bring it up to date, by volzoo.update(fit, book.returns).", "update")


class Match(NamedTuple):
    """`columns` are the book's series among the model's. `y` has the book's kind of labels.

    `returns` are the book's, in the model's unit and with the same kind of labels.
    """

    columns: np.ndarray
    scale: float
    y: pd.DataFrame
    returns: pd.DataFrame

    def require_same_end(self) -> None:
        if self.new_data() is not None:
            raise InputError(self._ends, _UPDATE)

    @property
    def _ends(self) -> str:
        theirs, ours = (time_label(x.index, -1) for x in (self.y, self.returns))
        return f"The fit runs to {theirs}, and the prices to {ours}."

    def require_no_later_returns(self) -> None:
        own = self.y.iloc[:, self.columns]
        if own[own.index > self.returns.index[-1]].notna().any(axis=None):
            raise InputError(self._ends, "Bring the prices up to date, or use an earlier fit.")

    def new_data(self) -> pd.DataFrame | None:
        """Return the model's data up to the book's last date, or None if they end there."""
        self.require_no_later_returns()
        later = self.returns[self.returns.index > self.y.index[-1]].set_axis(self.columns, axis=1)
        if later.empty:
            return None
        is_first_holiday = later.isna().any(axis=None) and self.y.notna().all(axis=None)
        if is_first_holiday or len(self.columns) < self.y.shape[1]:
            raise InputError(self._ends, _UPDATE)
        return pd.concat([self.y, later.sort_index(axis=1).set_axis(self.y.columns, axis=1)])


def _columns(names: pd.Index, assets: pd.Index | None) -> np.ndarray:
    if assets is None or (assets.dtype.kind in "iu" and not names.isin(assets.astype(str)).all()):
        if (width := 1 if assets is None else len(assets)) != len(names):
            raise InputError(
                f"The model has {width} series, and the book needs {listed(names[:12])}.",
                _FIT_THE_BOOK,
            )
        return np.arange(width)
    columns = assets.astype(str).get_indexer(names)
    if (columns < 0).any():
        raise InputError(f"The model lacks {listed(names[columns < 0][:12])}.", _FIT_THE_BOOK)
    return columns


def _warn_of_differences(differs: pd.DataFrame) -> None:
    if (rows := differs.any(axis=1)).any():
        warn(
            f"The fit's data differ from the book's returns in {rows.sum()} row(s), the last at "
            f"{time_label(rows.index[rows], -1)}, in {listed(differs.columns[differs.any()][:8])}. "
            "The figures rest on the fit's.",
            DataWarning,
            "That happens if a price was revised, or if holidays were treated in another way.",
            _UPDATE,
        )


def matched(
    returns: pd.DataFrame, y: xr.DataArray, unit: str = "", *, quiet: bool = False
) -> Match:
    """Match a book's percent log returns with a model's y, whose `unit` may be known."""
    columns, time = _columns(returns.columns, y.indexes.get("asset")), y.indexes["time"]
    table: Any = pd.DataFrame(y.values.reshape(len(y), -1), columns=y.indexes.get("asset"))
    if is_default(time) or is_dated(returns.index) != is_dated(comparable(time)):
        # Without shared labels, both are taken to end on the same day.
        returns = returns.iloc[-len(table) :]
        table = table.iloc[-len(returns) :].set_axis(returns.index)
    else:
        table = table.set_axis(comparable(time))
        returns = returns.set_axis(like_time("prices", returns.index, table.index))
    both = returns.index.intersection(table.index)
    if not len(both):
        if not unit or returns.index[0] < table.index[0]:
            raise InputError("The fit's data and the book's returns share no date.", _FIT_THE_BOOK)
        return Match(columns, SCALES[unit], table, returns / (100 * SCALES[unit]))
    theirs, ours = table.iloc[:, columns].loc[both].to_numpy(), returns.loc[both]
    tolerance, begun = (
        tolerance_of(table.to_numpy()[:, columns]),
        returns.notna().cummax().loc[both],
    )
    differences = {
        scale: begun & ~agree(theirs, ours.to_numpy() / (100 * scale), tolerance)
        for scale in SCALES.values()
    }
    scale = min(differences, key=lambda x: differences[x].to_numpy().sum())
    if (is_other := differences[scale].sum() > begun.sum() / 2).any():
        raise InputError(
            "The model's data are not the book's log returns of "
            f"{listed(returns.columns[is_other][:8])}.",
            _FIT_THE_BOOK,
        )
    if not quiet:
        _warn_of_differences(differences[scale])
    return Match(columns, scale, table, returns / (100 * scale))
