"""A zoo of Bayesian volatility and nonlinear time-series models on PyMC.

The public interface is ``__all__``, here and in `datasets`, `distributions`, `equations`,
`extending`, `innovations` and `plots`.
 Everything else may change. It loads on first use, so that the command line starts
without PyMC.
"""

import gc
import importlib.util
from typing import TYPE_CHECKING, Any

from volzoo.base.caches import redirect_if_read_only as _redirect_if_read_only

__version__ = "0.2.0"

_redirect_if_read_only()

if TYPE_CHECKING:
    # ruff: noqa: F403
    from volzoo._public import *
    from volzoo.families.correlation.factories import *
    from volzoo.families.factor.factories import *
    from volzoo.families.garch.factories import *
    from volzoo.families.garch.standalone import *
    from volzoo.families.lstar.factories import *
    from volzoo.families.lstar.linearity import *
    from volzoo.families.state_space.factories import *
    from volzoo.families.stochastic.factories import *
    from volzoo.families.switching.factories import *
else:

    def _public_names() -> dict[str, Any]:
        from volzoo import _public, families  # noqa: F401
        from volzoo.core.registry import ENTRIES, function_named

        names = {name: getattr(_public, name) for name in _public.__all__}
        names |= {name: function_named(name) for name in ENTRIES}
        return names | {"__all__": sorted(names)}

    def __getattr__(name: str) -> Any:
        if name.isidentifier() and importlib.util.find_spec(f"{__name__}.{name}"):
            return importlib.import_module(f"{__name__}.{name}")
        if name == "__all__" or not name.startswith("_"):
            # The collector would walk the libraries' many new objects again and again.
            collecting = gc.isenabled()
            gc.disable()
            try:
                globals().update(_public_names())
            finally:
                if collecting:
                    gc.enable()
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return __getattr__("__all__")
