"""Write docs/api.md from the docstrings: ``python -m scripts.api_reference``."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import volzoo

PAGE = Path(__file__).parent.parent / "docs" / "api.md"


def _signature(function: Any) -> str:
    own = [
        x
        for x in inspect.signature(function).parameters.values()
        if x.name not in ("self", "unknown")
    ]
    text = str(inspect.Signature([x.replace(annotation=x.empty) for x in own]))
    # A function as a default prints its address, which differs in every process.
    return re.sub(r"<function (\w+) at \w+>", r"\1", text)


def _entry(name: str, thing: Any) -> Iterator[str]:
    is_class = inspect.isclass(thing)
    heading = name if is_class else name + _signature(thing)
    summary, _, rest = inspect.cleandoc(thing.__doc__ or "").partition("\n\n")
    rest = re.sub(r"\n-{3,}\n", ":\n", rest)
    yield f"### `{name}`\n\n{summary}\n\n```text\n{f'{heading}\n\n{rest}'.strip()}\n```\n"
    for method, function in vars(thing).items() if is_class and name.count(".") == 0 else []:
        if inspect.isfunction(function) and function.__doc__ and not method.startswith("_"):
            yield from _entry(f"{name}.{method}", function)


def reference() -> str:
    parts = ["# API reference\n\nMade from the docstrings by `python -m scripts.api_reference`.\n"]
    modules: list[Any] = [
        volzoo,
        volzoo.datasets,
        volzoo.distributions,
        volzoo.plots,
        volzoo.innovations,
        volzoo.equations,
        volzoo.extending,
    ]
    for module in modules:
        parts.append(f"## {module.__name__}\n")
        prefix = f"{module.__name__}.".removeprefix("volzoo.")
        for name in sorted(module.__all__, key=str.lower):
            if callable(thing := getattr(module, name)):
                parts += _entry(prefix + name, thing)
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(reference())
