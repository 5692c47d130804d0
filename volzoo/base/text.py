"""Values as text that is safe to show."""

from typing import Any


def printable(value: Any) -> str:
    """Return a cell's text, with numbers rounded and control characters spelled out."""
    if isinstance(value, float):
        return (
            "" if value != value else f"{value:,.1f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
        )
    return "".join(
        x if x.isprintable() or x == "\N{NO-BREAK SPACE}" else ascii(x)[1:-1] for x in str(value)
    )
