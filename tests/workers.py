"""Tasks that other processes can import."""

import os
import signal
from pathlib import Path

import xarray as xr


def logged(log, number, fatal, seed):
    """Note each start in the log. A `fatal` task kills its process, that many times."""
    starts = Path(log).read_text().split().count(str(number))
    with Path(log).open("a") as file:
        print(number, file=file)
    if starts < fatal:
        os.kill(os.getpid(), signal.SIGKILL)
    return xr.DataTree(xr.Dataset({"seed": seed}))


def working_folder(seed):
    return xr.DataTree(xr.Dataset(attrs={"folder": str(Path.cwd())}))
