"""Name a user's function, so that a folder of finished work can tell when it has changed."""

import hashlib
import inspect
import uuid
from contextlib import suppress
from typing import Any

import cloudpickle
import numpy as np

from volzoo.base.workers import factory_modules


def function_digest(function: Any, answer: np.ndarray) -> str:
    """Name a function by its code, the values that it holds and one of its answers."""
    source = ""
    # A function from a module is pickled by its name alone, which an edit keeps.
    module = inspect.getmodule(getattr(function, "func", function))
    if module is not None and module.__name__ != "__main__":
        factory_modules.add(module.__name__)
        with suppress(OSError, TypeError):
            source = inspect.getsource(module)
    try:
        pickled = cloudpickle.dumps(function)
    except Exception:
        return uuid.uuid4().hex  # It runs only in this process, and is never resumed.
    return hashlib.sha256(pickled + source.encode() + answer.tobytes()).hexdigest()
