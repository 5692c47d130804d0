"""Keep the libraries of linear algebra to one thread."""

import sys
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController


@lru_cache(1)
def _controller(modules: int) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so it is done again only after more imports."""
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    return _controller(len(sys.modules)).limit(limits=1)
