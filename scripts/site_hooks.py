"""MkDocs hooks: pages from outside docs/, the API reference, and mathematics as MathML."""

import html
import importlib
import inspect
import os
import re
from pathlib import Path
from typing import Any

import latex2mathml.converter
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

from scripts import MODULES
from volzoo.core.registry import ENTRIES

ROOT = Path(__file__).resolve().parent.parent
# The files outside docs/ that the site shows, with their places in it.
PLACES = {
    ROOT / "README.md": "index.md",
    ROOT / "CONTRIBUTING.md": "contributing.md",
    ROOT / "models/README.md": "models.md",
} | {x: f"notebooks/{x.stem}.md" for x in sorted(ROOT.glob("examples/notebooks/*.ipynb"))}
_LINK = re.compile(r"(?<=\]\()[\w./-]+(?=[#)])")
_MATHEMATICS = re.compile(
    r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL
)


def _entries(module_name: str, names: Any, shown: set[str]) -> str:
    """Return a directive for each function and class, or a link if it has been `shown`."""
    module, entries = importlib.import_module(module_name), []
    for name in sorted(names, key=str.lower):
        if callable(thing := getattr(module, name)) and hasattr(thing, "__qualname__"):
            home = inspect.getmodule(inspect.unwrap(thing))
            path = f"{home.__name__ if home and hasattr(home, name) else module_name}.{name}"
            entries.append(
                f"## {name}\n\nSee [`{name}`][{path}].\n" if path in shown else f"::: {path}\n"
            )
            shown.add(path)
    return "\n".join(entries)


def _reference() -> dict[str, str]:
    names = set(importlib.import_module("volzoo").__all__)
    factories = {name for name, entry in ENTRIES.items() if entry.summary}
    shown: set[str] = set()
    pages = {
        "factories": "# Factories\n\n" + _entries("volzoo", factories, shown),
        "functions": "# Functions and results\n\n" + _entries("volzoo", names - factories, shown),
    }
    for name in MODULES:
        module = importlib.import_module(f"volzoo.{name}")
        entries = _entries(module.__name__, module.__all__, shown)
        pages[name] = f"# volzoo.{name}\n\n{module.__doc__}\n\n{entries}"
    return {f"api/{name}.md": text for name, text in pages.items()}


def _notebook(path: Path) -> dict[str, Any]:
    names = {"unique_key": path.stem}
    text, made = MarkdownExporter().from_filename(str(path), names)
    return {PLACES[path]: text} | {f"notebooks/{k}": x for k, x in made["outputs"].items()}


def on_files(files: Files, config: Any) -> Files:
    contents: dict[str, Any] = _reference()
    for path, place in PLACES.items():
        is_notebook = path.suffix == ".ipynb"
        contents |= _notebook(path) if is_notebook else {place: path.read_text(encoding="utf-8")}
    for place, content in contents.items():
        files.append(File.generated(config, place, content=content))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Turn links between the repository's files into links between the site's pages."""
    place = page.file.src_uri
    source = next((k for k, x in PLACES.items() if x == place), ROOT / "docs" / place)

    def moved(link: re.Match[str]) -> str:
        target = (source.parent / link[0]).resolve()
        if target in PLACES:
            target = ROOT / "docs" / PLACES[target]
        elif not target.is_relative_to(ROOT / "docs"):
            return link[0]
        return Path(os.path.relpath(target, (ROOT / "docs" / place).parent)).as_posix()

    return _LINK.sub(moved, markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Browsers draw MathML by themselves, so the site needs no script from elsewhere."""

    def drawn(found: re.Match[str]) -> str:
        display = "block" if found[1] == "div" else "inline"
        mathml = latex2mathml.converter.convert(html.unescape(found[2]), display=display)
        mathml = mathml.replace("<mi>log</mi>", '<mo lspace="0.17em" rspace="0.17em">log</mo>')
        return f'<{found[1]} class="arithmatex">{mathml}</{found[1]}>'

    return _MATHEMATICS.sub(drawn, content)
