"""Choose a model's orders by maximum likelihood over a grid."""

import inspect
import warnings
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from volzoo.assessment.criteria import criteria
from volzoo.base.errors import ConvergenceWarning, InputError, check_choice, number_between
from volzoo.base.labels import as_frame
from volzoo.core.registry import ORDERS, function_named
from volzoo.core.specification import specification_of
from volzoo.inference.ml.maximum_likelihood import fit_ml
from volzoo.inference.sampling import sample

_COLUMNS = ["loglik", "aic", "bic", "dic", "converged", "insignificant", "error"]


def _row(model: pm.Model, level: float, rng: np.random.Generator | None) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = fit_ml(model, progressbar=False)
        table = result.summary()
    sampled = (
        {"dic": criteria(sample(model, random_seed=rng, progressbar=False))["dic"]} if rng else {}
    )
    return sampled | {
        "loglik": result.loglik,
        "aic": result.aic,
        "bic": result.bic,
        "converged": result.converged,
        "insignificant": ", ".join(table.index[~(table["p_value"] < level)]),
        "error": "" if result.converged else result.message,
    }


def _common_presample(
    factory: Callable[..., pm.Model], y: Any, grid: dict[str, Any], keywords: dict[str, Any]
) -> int:
    """Return how many observations the grid's largest model conditions on."""
    largest = {name: max(values) for name, values in grid.items()}
    return len(as_frame("y", y)) - len(
        specification_of(factory(y, **largest, **keywords)).series["y"]
    )


def select_order(
    y: Any,
    factory: Callable[..., pm.Model] | None = None,
    *,
    criterion: str = "bic",
    level: float = 0.05,
    random_seed: Any = None,
    **keywords: Any,
) -> pd.DataFrame:
    """Fit every combination of orders by maximum likelihood, and rank them by AIC or BIC.

    A fit that fails is recorded, and the rest go on.

    Parameters
    ----------
    y : Series, DataArray, array or list
        The series, oldest first.
    factory : callable
        Such as `volzoo.garch`, the default.
    criterion : {"bic", "aic", "dic"}
        k log n - 2 loglik, or 2 k - 2 loglik. "dic" also samples each model, and adds that column.
    level : float
        A coefficient counts as insignificant unless its p-value is below this.
    random_seed : int or Generator, optional
        For "dic".
    **keywords
        Passed to the factory. A list or range for `ar`, `ma`, `p`, `q`, `order`, `delay`, `regimes`
        or `dist` spans the grid. Without any, it is p in (1, 2) by q in (0, 1, 2), or order by
        delay in (1, 2, 3). All of `lstar`'s fits condition on the same first observations.

    Returns
    -------
    DataFrame
        Indexed by the grid, best first and failures last: `loglik`, `aic`, `bic`, `converged`, the
        names of the `insignificant` parameters, and the `error` of a failed fit.

    Examples
    --------
    >>> vz.select_order(returns, vz.garch, ar=[0, 1], q=[0, 1], dist="t").index[0][1].item()
    1
    """
    check_choice("criterion", criterion, ("aic", "bic", "dic"))
    rng = np.random.default_rng(random_seed) if criterion == "dic" else None
    level = number_between("level", level, 0, 1)
    factory = function_named("garch") if factory is None else factory
    if not callable(factory):
        raise InputError(f"factory must be a function such as volzoo.garch, not {factory!r}.")
    grid = {k: keywords.pop(k) for k in (*ORDERS, "dist") if np.ndim(keywords.get(k, 0)) == 1}
    accepted = inspect.signature(factory).parameters.keys() - keywords.keys()
    grid = grid or {name: values for name, values in ORDERS.items() if values and name in accepted}
    if not (combinations := list(product(*grid.values()))) or not grid:
        raise InputError("The grid is empty.", "Give a list of orders, such as p=[1, 2].")
    if "presample" in accepted:
        keywords["presample"] = _common_presample(factory, y, grid, keywords)
    rows, errors = [], []
    for combination in combinations:
        try:
            rows.append(
                _row(
                    factory(y, **dict(zip(grid, combination, strict=True)), **keywords), level, rng
                )
            )
        except (ValueError, ArithmeticError) as error:
            rows.append({"converged": False, "insignificant": "", "error": str(error)})
            errors.append(error)
    if len(errors) == len(rows):
        raise errors[0]
    table = pd.DataFrame(
        rows,
        pd.MultiIndex.from_tuples(combinations, names=list(grid)),
        [x for x in _COLUMNS if rng or x != "dic"],
    )
    if len(grid) == 1:
        table.index = table.index.get_level_values(0)
    return table.sort_values(["converged", criterion], ascending=[False, True])
