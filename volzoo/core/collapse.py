"""Notice a fit that has collapsed onto repeated values.

A continuous density can be made as high as one likes at a value that recurs, such as a zero
return. A regime, a variance or a shape that does so fits nothing else, yet wins every comparison.
"""

import numpy as np
from scipy import ndimage

from volzoo.base.messages import Message, in_python
from volzoo.base.time_labels import row_label
from volzoo.core.data import MASK_ZEROS, WHENCE_ZEROS
from volzoo.core.family import Arrays
from volzoo.core.specification import Specification

_FEWEST_REPEATS, _NEIGHBOURS = 5, 41
# How far a density may stand above the highest of its neighbours in time: at the typical repeated
# value, at any one of them, and at any other observation.
_SPIKE, _TALLEST_SPIKE, _NEEDLE = np.log([3.0, 20.0, 1000.0])


def repeated_periods(y: np.ndarray) -> np.ndarray:
    """Flag the periods in which a series has its commonest value, if that recurs."""
    flags = np.zeros(len(y), dtype=bool)
    for column in y.reshape(len(y), -1).T:
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        if counts.max(initial=0) >= _FEWEST_REPEATS:
            flags |= column == values[counts.argmax()]
    return flags


def _excess(terms: np.ndarray, repeated: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return each log density less that near the top of the ordinary periods around it."""
    ordinary = np.flatnonzero(observed & ~repeated)
    # The filter is far quicker on one row than along an axis.
    rows = np.where(np.isnan(terms), -np.inf, terms)[:, ordinary]
    tops = np.array([ndimage.percentile_filter(x, 90, _NEIGHBOURS) for x in rows])
    nearest = np.minimum(np.searchsorted(ordinary, np.arange(terms.shape[1])), len(ordinary) - 1)
    return np.where(observed, terms - tops.reshape(rows.shape)[:, nearest], 0.0)


def collapsed(specification: Specification, terms: np.ndarray) -> np.ndarray:
    """Flag the draws that have collapsed, from their log densities by draw and period."""
    repeated, observed = repeated_periods(specification.series["y"]), specification.observed
    if not (observed & ~repeated).any():
        return np.zeros(len(terms), dtype=bool)
    with np.errstate(invalid="ignore"):
        excess = _excess(terms, repeated, observed)
        spiked = np.median(excess[:, repeated], axis=1) > _SPIKE if repeated.any() else False
        # The joint density of several series varies with each of their variances.
        needle = np.where(repeated, _TALLEST_SPIKE, _NEEDLE) * specification.series["y"][0].size
        broken = repeated.any() & ~np.isfinite(terms).all(axis=1)
        return spiked | broken | (excess > needle).any(axis=1)


def collapsed_at(specification: Specification, draws: Arrays) -> np.ndarray:
    terms = specification.family.paths(draws, specification.series, ["loglik"])["loglik"]
    return collapsed(specification, terms)


def cause_and_remedy(specification: Specification) -> Message:
    """Name the repeated values, and say what to do about them."""
    y = specification.series["y"]
    if not (repeated := repeated_periods(y)).any():
        return Message(
            "single observations, at which its variance goes to zero.", "Choose a smaller model."
        )
    values, counts = np.unique(y[repeated], return_counts=True)
    value, first = values[counts.argmax()], int(repeated.argmax())
    rows = f"y != {value:.17g}" if y.ndim == 1 else f"(y != {value:.17g}).all(axis=1)"
    dropping = in_python(f"Drop them, with y[{rows}].", "" if value else "drop_zeros")
    return Message(
        f"the {repeated.sum()} periods ({repeated.mean():.1%}) in which y is exactly "
        f"{f'{value:g}' if value else 'zero'}, the first at "
        f"{row_label(specification.coords['time'], first)}.",
        WHENCE_ZEROS,
        MASK_ZEROS
        if specification.family.data_rules.allows_missing and y.ndim > 1 and not value
        else dropping,
    )
