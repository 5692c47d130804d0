"""One self-contained HTML page about a fit."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

import volzoo as vz
from volzoo.base.errors import InputError
from volzoo.base.time_labels import time_label
from volzoo.cli import tables
from volzoo.cli.output import printable
from volzoo.core.fit import fit_of, parameter_draws
from volzoo.inference.convergence import problems

_HORIZON, _MOST_ASSETS_DRAWN = 10, 8


def _picture(caption: str, plot: Callable[..., Any], panels: int = 1) -> dict[str, Any]:
    figure, stream = Figure((10, 3.6 if panels == 1 else 6.5), layout="constrained"), io.BytesIO()
    plot(ax=figure.subplots(panels, panels))
    figure.savefig(stream, format="png", dpi=130)
    return {"caption": caption, "image": base64.b64encode(stream.getvalue()).decode()}


def _table(caption: str, table: pd.DataFrame) -> dict[str, Any]:
    flat = table.reset_index()
    rows = [[printable(x) for x in row] for row in flat.itertuples(index=False)]
    return {"caption": caption, "columns": list(flat), "rows": rows, "labels": table.index.nlevels}


def _where_possible(*makers: Callable[[], dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the parts that this model has. A refusal says that it has no such thing."""
    parts = []
    for make in makers:
        try:
            parts.append(make())
        except InputError:
            continue
    return parts


def _convergence(result: Any) -> list[dict[str, Any]]:
    if isinstance(result, vz.MLResult):
        return [{"text": result.message, "alarm": not result.converged}]
    sizes, found = result["posterior"].sizes, problems(result, map(str, parameter_draws(result)))
    verdict = "" if found else " No divergences, and R-hat and ESS are within bounds."
    return [
        {"text": f"{sizes['chain']} chains of {sizes['draw']:,} draws.{verdict}"},
        *({"text": x, "alarm": True} for x in found),
    ]


def _risk(result: Any, assets: list[Any], seed: int | None) -> list[dict[str, Any]]:
    try:
        paths = vz.forecast(result, _HORIZON, random_seed=seed)
    except InputError as error:
        return [{"text": f"There is no forecast without future regressors: {error}"}]
    caption = "Value at risk (var) and expected shortfall (es) of each period. Losses are positive."
    table = tables.risk(paths, None)
    fans = [
        _picture(
            _of("Volatility forecast", x), partial(vz.plots.forecast, paths, "volatility", asset=x)
        )
        for x in assets
    ]
    return [_table(caption, table if assets == [None] else table.loc[[1, _HORIZON]]), *fans]


def _of(caption: str, asset: Any) -> str:
    return caption if asset is None else f"{caption} of {asset}"


def _sections(result: Any, assets: list[Any], seed: int | None) -> dict[str, list[dict[str, Any]]]:
    plots, checks = vz.plots, vz.diagnose(result)
    checks.index.names = ["asset", "test"][-checks.index.nlevels :]
    particular: dict[str, Any] = {
        "Regimes": plots.regime_probabilities,
        "Transition": plots.transition_function,
        "Correlations": plots.correlations,
    }
    return {
        "Estimates": [
            _table("Parameters, with 95% intervals", tables.estimates(result)),
            _table("Criteria", tables.criteria(result)),
        ],
        "Convergence": _convergence(result),
        "Over time": [
            *(
                _picture(_of("Volatility", x), partial(plots.volatility, result, asset=x))
                for x in assets
            ),
            *_where_possible(
                *(partial(_picture, k, partial(plot, result)) for k, plot in particular.items())
            ),
        ],
        "Residual checks": [
            _table("A small p-value speaks against the model.", checks),
            *(
                _picture(_of("Residuals", x), partial(plots.residuals, result, asset=x), 2)
                for x in assets
            ),
        ],
        "Risk": _risk(result, assets, seed),
    }


def render(result: Any, name: str, seed: int | None) -> str:
    specification = fit_of(result).specification
    time, assets = specification.coords["time"], list(specification.coords.get("asset", [None]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        sections = _sections(result, assets[:_MOST_ASSETS_DRAWN], seed)
    remarks = dict.fromkeys(str(x.message) for x in caught if issubclass(x.category, UserWarning))
    sections["Convergence"] += [{"text": x, "alarm": True} for x in remarks]
    pages = jinja2.Environment(loader=jinja2.PackageLoader("volzoo.cli", "."), autoescape=True)
    return pages.get_template("report.html").render(
        name=name,
        observations=f"{specification.observations:,}",
        span=[time_label(time, row) for row in (0, -1)],
        specification=repr(specification.family),
        sections=sections,
        version=vz.__version__,
    )
