"""Loops over time: one step function, run by `scan` or by its compiled form."""

from volzoo.recursions import backends as _backends  # noqa: F401  (registers the lowerings)
from volzoo.recursions.loop import Tensors, plain_scan, recur, scan_selected

__all__ = ["Tensors", "plain_scan", "recur", "scan_selected"]
