"""A zoo of Bayesian volatility and nonlinear time-series models on PyMC.

The public interface is ``__all__``, here and in `datasets`, `distributions`, `equations`,
`extending`, `innovations` and `plots`. Everything else may change. Each name loads on first use,
with only the libraries that it needs.
"""

import ast
import functools
import importlib.resources
import importlib.util
from typing import TYPE_CHECKING, Any

from volzoo.base.caches import redirect_if_read_only as _redirect_if_read_only
from volzoo.base.imports import imported as _imported

__version__ = "0.2.0"

_redirect_if_read_only()

if TYPE_CHECKING:
    # ruff: noqa: F403
    from volzoo._public import *
    from volzoo.families.bekk.factories import *
    from volzoo.families.correlation.factories import *
    from volzoo.families.factor.factories import *
    from volzoo.families.garch.factories import *
    from volzoo.families.garch.standalone import *
    from volzoo.families.long_memory.factories import *
    from volzoo.families.lstar.factories import *
    from volzoo.families.lstar.linearity import *
    from volzoo.families.midas.drivers import *
    from volzoo.families.midas.factories import *
    from volzoo.families.realized.factories import *
    from volzoo.families.realized.measures import *
    from volzoo.families.state_space.factories import *
    from volzoo.families.stochastic.factories import *
    from volzoo.families.switching.factories import *
else:

    @functools.cache
    def _homes() -> dict[str, str]:
        """Return each public name's module. `_public` is read rather than run, to import nothing."""
        from volzoo import families  # noqa: F401
        from volzoo.core.registry import ENTRIES, module_of

        source = importlib.resources.files(__name__).joinpath("_public.py").read_text("utf-8")
        imports = [x for x in ast.parse(source).body if isinstance(x, ast.ImportFrom)]
        homes = {alias.name: x.module for x in imports for alias in x.names}
        return homes | {name: module_of(name) for name in ENTRIES}

    def __getattr__(name: str) -> Any:
        if name.isidentifier() and importlib.util.find_spec(f"{__name__}.{name}"):
            return _imported(f"{__name__}.{name}")
        if name == "__all__":
            return sorted(_homes())
        if name.startswith("_") or name not in _homes():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals().setdefault(name, getattr(_imported(_homes()[name]), name))

    def __dir__() -> list[str]:
        return __getattr__("__all__")
