"""Import large libraries quickly."""

import gc
import importlib
import sys
from typing import Any


def imported(module: str) -> Any:
    """Import without the garbage collector, which would walk the new objects again and again."""
    if module in sys.modules:
        return importlib.import_module(module)
    collecting = gc.isenabled()
    gc.disable()
    try:
        return importlib.import_module(module)
    finally:
        if collecting and not gc.get_freeze_count():
            # This makes them old at once, which otherwise takes two more walks.
            gc.freeze()
            gc.unfreeze()
        if collecting:
            gc.enable()
