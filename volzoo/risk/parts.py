"""The pictures and the tables of which a page is made."""

import base64
import io
from collections.abc import Callable
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from volzoo.base.errors import InputError
from volzoo.base.text import printable

type Part = dict[str, Any]

MOST_DRAWN, MOST_LISTED = 4, 25


def picture(caption: str, plot: Callable[..., Any], panels: int = 1) -> Part:
    figure, stream = (
        Figure((7, 3.2) if panels == 1 else (8, 5.2), layout="constrained"),
        io.BytesIO(),
    )
    plot(ax=figure.subplots(panels, panels))
    figure.savefig(stream, format="png", dpi=170)
    return {"caption": caption, "image": base64.b64encode(stream.getvalue()).decode()}


def table(caption: str, frame: pd.DataFrame, texts: int = 0) -> Part:
    flat = frame.reset_index()
    rows = [[printable(x) for x in row] for row in flat.itertuples(index=False)]
    return {
        "caption": caption,
        "columns": list(flat),
        "rows": rows,
        "labels": frame.index.nlevels + texts,
    }


def where_possible(*makers: Callable[[], Part]) -> list[Part]:
    """Return the parts that this model has. A refusal says that it has no such thing."""
    parts = []
    for make in makers:
        try:
            parts.append(make())
        except InputError:
            continue
    return parts
