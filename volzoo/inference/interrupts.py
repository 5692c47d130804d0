"""Make Ctrl-C end a run of PyMC, which by itself returns cut chains or goes on to the next."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class _Interrupt(BaseException):
    """Passes the handlers that PyMC and nutpie have for KeyboardInterrupt."""


@contextmanager
def interruptible() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread() or (
        signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return
    presses = []

    def interrupt(*_: Any) -> None:
        presses.append(True)
        raise _Interrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except BaseException:
        if not presses:
            raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    # Raised out here, it holds no frame of the sampler, whose threads end once it is let go.
    if presses:
        raise KeyboardInterrupt
