"""How much memory this process may still take, under every limit that binds it."""

import math
from contextlib import suppress
from pathlib import Path

import psutil

from volzoo.base.errors import InputError
from volzoo.base.messages import Remedy

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# By controller, for versions 2 and 1: the limit, the use, and the cached files that can be dropped.
_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}
# The check reads several files, which shows in the time of the quickest fits.
_TOO_FEW_TO_CHECK = 1_000_000


def _room_in_container() -> float:
    room = math.inf
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controller, name = line.split(":", 2)
            for group in (Path(name), *Path(name).parents) if controller in _FILES else ():
                folder = _GROUPS / controller / group.relative_to("/")
                *amounts, cached = _FILES[controller]
                with suppress(OSError, ValueError):
                    limit, used = (int((folder / x).read_text()) for x in amounts)
                    counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                    room = min(room, limit - used + int(counts.get(cached, 0)))
    return room


def _room_under_ulimit() -> float:
    process, room = psutil.Process(), math.inf
    for resource, field in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        with suppress(AttributeError):  # Only Linux and FreeBSD enforce these.
            if (limit := process.rlimit(getattr(psutil, resource))[0]) != psutil.RLIM_INFINITY:
                room = min(room, limit - getattr(process.memory_info(), field))
    return room


def check_memory(numbers: float, subject: str, *remedies: Remedy | str) -> None:
    """Refuse to store more doubles than the free memory holds."""
    if numbers < _TOO_FEW_TO_CHECK:
        return
    free = max(
        min(psutil.virtual_memory().available, _room_in_container(), _room_under_ulimit()), 0
    )
    if (needed := 8 * numbers) > free:
        raise InputError(
            f"{subject} would take {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            "free.",
            *remedies,
        )
