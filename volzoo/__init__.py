"""A zoo of Bayesian volatility and nonlinear time-series models on PyMC.

The public interface is ``__all__``, here and in `datasets`, `equations`, `innovations` and `plots`.
Everything else may change. It loads on first use, so that the command line starts without PyMC.
"""

import gc
import importlib.util
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from volzoo._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name.isidentifier() and importlib.util.find_spec(f"{__name__}.{name}"):
            return importlib.import_module(f"{__name__}.{name}")
        if name == "__all__" or not name.startswith("_"):
            # The collector would walk the libraries' many new objects again and again.
            collecting = gc.isenabled()
            gc.disable()
            try:
                public = importlib.import_module(f"{__name__}._public")
            finally:
                if collecting:
                    gc.enable()
            globals().update({x: getattr(public, x) for x in ("__all__", *public.__all__)})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return __getattr__("__all__")
