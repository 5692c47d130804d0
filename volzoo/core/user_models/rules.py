"""Recognise by its values an array that was made from a series, such as ``y[:-1] ** 2``.

A model often holds its own past as plain NumPy arrays. A rule is accepted only if it gives every
row to rounding error, so nothing is guessed.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from volzoo.core.user_models.deterministic_terms import Curve, Season, deterministic_term

LONGEST_LAG = 70
TRANSFORMS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "itself": lambda y: y,
    "square": np.square,
    "size": np.abs,
    "fall": lambda y: (y < 0) * 1.0,
    "square of a fall": lambda y: (y < 0) * y**2,
    "log": np.log,
    "log1p": np.log1p,
    "log of the size": lambda y: np.log(np.abs(y)),
    "root": np.sqrt,
}
# Their sums give a series less its mean, squared or split by its sign.
_BASIS = ("itself", "square", "size", "fall", "square of a fall")
# Several transforms together could fit any function of a series that has few values.
_FEWEST_VALUES, _SPARE_ROWS = 12, 10
_MOST_COLUMNS_SEARCHED = 8


class Term(NamedTuple):
    series: str
    column: int
    lag: int
    transform: str


@dataclass(frozen=True)
class Rule:
    """One column's row k periods after the data is `intercept` + `slope` k + Σ weight × term.

    A column that reads no series may follow a `deterministic` term instead.
    """

    intercept: float = 0.0
    slope: float = 0.0
    terms: tuple[tuple[Term, float], ...] = ()
    deterministic: Season | Curve | None = None

    def row(self, histories: Mapping[str, np.ndarray], elapsed: np.ndarray) -> np.ndarray:
        """`histories` are by path, period and column, and end with the row's own period."""
        if self.deterministic is not None:
            return self.deterministic.after(elapsed)
        total = self.intercept + self.slope * elapsed
        for (series, column, lag, transform), weight in self.terms:
            total = total + weight * TRANSFORMS[transform](histories[series][:, -1 - lag, column])
        return total


def _values(term: Term, series: Mapping[str, np.ndarray], rows: int) -> np.ndarray:
    y = series[term.series][:, term.column]
    with np.errstate(all="ignore"):
        return TRANSFORMS[term.transform](y[len(y) - term.lag - rows : len(y) - term.lag])


def _fitted(
    column: np.ndarray, terms: Sequence[Term], series: Mapping[str, np.ndarray], rounding: float
) -> Rule | None:
    """Return the rule with these terms, if it gives the column wherever its lags are known."""
    rows = min(len(column), *(len(series[x.series]) - x.lag for x in terms))
    if rows < max(len(terms) + _SPARE_ROWS, len(column) // 3):
        return None
    # A first row is often made up, as by a leading zero or a mean.
    rows = min(rows, len(column) - 1)
    target = column[-rows:]
    design = np.column_stack([np.ones(rows), *(_values(x, series, rows) for x in terms)])
    if len(terms) == 1 and np.array_equal(design[:, 1], target):
        return Rule(terms=((terms[0], 1.0),))
    if not (np.isfinite(design).all() and np.isfinite(target).all()) or not np.ptp(target):
        return None
    units = np.maximum(np.abs(design).max(axis=0), 1e-300)
    weights, allowed = np.linalg.lstsq(design / units, target)[0], rounding * np.abs(target).max()
    weights[np.abs(weights) < allowed / len(weights)] = 0.0
    if np.abs(design / units @ weights - target).max() > allowed:
        return None
    intercept, *rest = weights / units
    return Rule(intercept, 0.0, tuple((x, w) for x, w in zip(terms, rest, strict=True) if w))


def _candidates(
    column: np.ndarray, position: int, series: Mapping[str, np.ndarray]
) -> Iterator[list[Term]]:
    """Yield sets of terms, the simplest first."""
    lags = {name: range(min(LONGEST_LAG, len(y) // 2)) for name, y in series.items()}
    for name, y in series.items():
        last = y[::-1][: len(lags[name])]
        for lag, own in np.argwhere(last == column[-1]):
            yield [Term(name, int(own), int(lag), "itself")]
    for name, y in series.items():
        few = y.shape[1] <= _MOST_COLUMNS_SEARCHED
        for own in range(y.shape[1]) if few else [position % y.shape[1]]:
            for lag in lags[name]:
                yield from ([Term(name, own, lag, transform)] for transform in TRANSFORMS)
                if len(np.unique(y[:, own])) >= _FEWEST_VALUES:
                    yield [Term(name, own, lag, transform) for transform in _BASIS]
            # Moving averages, as in a HAR.
            for transform in ("itself", "square", "size", "log"):
                for count in (len(lags[name]) // 3, len(lags[name])):
                    yield [Term(name, own, lag, transform) for lag in range(max(count, 1))]


def _is_a_line(column: np.ndarray, rounding: float) -> bool:
    return bool(np.ptp(np.diff(column)) <= rounding * np.abs(column).max())


def _column_rule(
    column: np.ndarray, position: int, series: Mapping[str, np.ndarray], rounding: float
) -> Rule | None:
    if _is_a_line(column, rounding):
        return Rule(column[-1], (column[-1] - column[0]) / (len(column) - 1))
    found = (_fitted(column, x, series, rounding) for x in _candidates(column, position, series))
    if (rule := next(filter(None, found), None)) is not None:
        return rule
    term = deterministic_term(column, rounding)
    return None if term is None else Rule(deterministic=term)


def rules_for(array: np.ndarray, series: Mapping[str, np.ndarray]) -> list[Rule] | None:
    """Return a rule for each column of an array whose last row is of the last period, or None.

    The arrays have time first. Constants, trends and seasons have rules too.
    """
    rounding = 1e-5 if array.dtype == np.float32 else 1e-9
    tables = {name: y.reshape(len(y), -1) for name, y in series.items()}
    rules = []
    for position, column in enumerate(array.reshape(len(array), -1).T.astype(float)):
        if (rule := _column_rule(column, position, tables, rounding)) is None:
            return None
        rules.append(rule)
    return rules


def is_mostly_a_lag(array: np.ndarray, y: np.ndarray) -> bool:
    """Tell whether a column without a rule is still a lag of y in most rows.

    So it is if several series are stacked in one column, or if the lag is clipped.
    """
    table = y.reshape(len(y), -1)
    for position, column in enumerate(array.reshape(len(array), -1).T[:, -len(y) :]):
        own = table[:, position % table.shape[1]]
        for lag in range(1, min(LONGEST_LAG, len(column) // 2)):
            lagged = own[-len(column) : -lag]
            same = column[lag:] == lagged
            # Rows that repeat the last one, such as the zeros of rare counts, agree by chance.
            moves = np.diff(lagged, prepend=np.nan) != 0
            if same[moves].mean() > 0.5 and len(np.unique(lagged[same])) >= _FEWEST_VALUES:
                if not same.all():
                    return True
                break
    return False


def still_holds(rules: Sequence[Rule], array: np.ndarray, series: Mapping[str, np.ndarray]) -> bool:
    """Tell whether rules of this form give an array that was made from other values of the series.

    Their weights may differ, as they do if they hold the sample's mean or its scale.
    """
    rounding = 1e-5 if array.dtype == np.float32 else 1e-9
    tables = {name: y.reshape(len(y), -1) for name, y in series.items()}
    for rule, column in zip(rules, array.reshape(len(array), -1).T.astype(float), strict=True):
        terms = [term for term, _ in rule.terms]
        # A square about a mean of zero has no linear term, and one about any other mean has.
        linear = [x._replace(transform="itself") for x in terms if x.transform == "square"]
        if not terms:
            if not (_is_a_line(column, rounding) or deterministic_term(column, rounding)):
                return False
        elif not _fitted(column, list(dict.fromkeys(terms + linear)), tables, rounding):
            return False
    return True
