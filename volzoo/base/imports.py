"""Import large libraries quickly."""

import gc
import importlib
from typing import Any


def imported(module: str) -> Any:
    """Import without the garbage collector, which would walk the new objects again and again."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        return importlib.import_module(module)
    finally:
        if collecting:
            gc.enable()
