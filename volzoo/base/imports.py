"""Import large libraries quickly."""

import gc
import importlib
import sys
from types import ModuleType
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


class _ArvizOnDemand(ModuleType):
    """Imports ArviZ at first use. Sampling needs only `from_dict`, which has a small package."""

    def withdraw(self) -> None:
        if sys.modules.get("arviz") is self:
            del sys.modules["arviz"]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        self.withdraw()
        return getattr(imported("arviz_base" if name == "from_dict" else "arviz"), name)


def imported_nutpie() -> Any:
    """Import nutpie, but put off its import of ArviZ, which takes longer than a whole fit."""
    sys.modules.setdefault("arviz", stand_in := _ArvizOnDemand("arviz"))
    try:
        return imported("nutpie")
    finally:
        stand_in.withdraw()
