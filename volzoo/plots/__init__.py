"""Matplotlib plots of what ArviZ does not draw. Each takes and returns axes."""

from volzoo.plots.paths import volatility

__all__ = ["volatility"]
