"""FIGARCH, whose variance remembers a shock for hundreds of periods."""

from volzoo.core.registry import Entry, register

register(
    __name__,
    distributions=["FIGARCH"],
    figarch=Entry(
        "GARCH with long memory", {"mu": 0.05, "omega": 0.05, "phi": 0.15, "d": 0.45, "beta": 0.45}
    ),
)
