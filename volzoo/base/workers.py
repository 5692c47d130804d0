"""The local worker processes. They ignore Ctrl-C, and end when their parent says so or is gone."""

import os
import signal
import sys
import threading
import time
import weakref
from collections.abc import Iterable
from concurrent.futures import Future
from contextlib import suppress
from multiprocessing.context import SpawnContext, SpawnProcess
from pathlib import Path
from types import ModuleType
from typing import Any

import loky
import psutil

_pools = weakref.WeakSet[Any]()


def end_with(parent: int) -> None:
    def watch() -> None:
        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.3)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


class _FreshProcess(SpawnProcess):
    def start(self) -> None:
        # Otherwise the new process would run the user's script again, unless that has a guard.
        script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
        self.parent = os.getpid()
        try:
            super().start()
        finally:
            sys.modules["__main__"] = script

    def run(self) -> None:
        end_with(self.parent)
        super().run()


class FreshProcesses(SpawnContext):
    """For PyMC's own workers. A fork of this process would copy its threads' locks."""

    Process = _FreshProcess


def _settle(parent: int, folder: Path) -> None:
    os.chdir(folder)
    end_with(parent)


def local_pool() -> Any:
    # Its workers outlive a run, and so does what they have compiled. A change of folder replaces
    # them, since the old one may be gone, and a task may read a file by a relative path.
    pool = loky.get_reusable_executor(
        timeout=300, initializer=_settle, initargs=(os.getpid(), Path.cwd())
    )
    _pools.add(pool)
    return pool


def abandon(executor: Any, futures: Iterable[Future[Any]]) -> None:
    """Drop the work that is not done. Our own workers are stopped in the middle of it."""
    left = [future for future in futures if not future.done()]
    if left and executor in _pools:
        executor.shutdown(kill_workers=True)
    for future in left:
        future.cancel()
