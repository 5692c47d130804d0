"""One self-contained page for a thesis: what it asks, our verdicts, its tables and its figures."""

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path

import jinja2
import pandas as pd
from markdown_it import MarkdownIt
from PIL import Image

_HERE = Path(__file__).parent


def verdicts(heading: str) -> str:
    manual = (_HERE.parent / "docs" / "reproduction.md").read_text(encoding="utf-8")
    text = manual.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return str(MarkdownIt("js-default").render(text))


def _figure(path: Path) -> tuple[str, str]:
    with Image.open(path) as image:
        return image.info["Description"], base64.b64encode(path.read_bytes()).decode()


def render(
    heading: str, notes: Sequence[str], tables: Mapping[str, pd.DataFrame], figures: Sequence[Path]
) -> str:
    pages = jinja2.Environment(loader=jinja2.FileSystemLoader(_HERE), autoescape=True)
    return pages.get_template("page.html").render(
        heading=heading,
        verdicts=verdicts(heading),
        notes=notes,
        tables={
            name: x.to_html(float_format="{:.6g}".format, na_rep="", border=0)
            for name, x in tables.items()
        },
        figures=[_figure(x) for x in figures],
    )
