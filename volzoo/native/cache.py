"""Keep machine code on disk between processes. Any failure of the cache only costs a compilation."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from volzoo.base.files import write_atomically

_MOST_ENTRIES, _CHECKSUM_BYTES = 2000, 32


def _folder() -> Path:
    if chosen := os.environ.get("VOLZOO_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "volzoo"


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def recall(key: str) -> bytes | None:
    """Return the code kept under the key, if it is there and whole."""
    with suppress(OSError, RuntimeError):
        content = (_folder() / f"{key}.kernel").read_bytes()
        checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        return code if checksum == _checksum(key, code) else None
    return None


def keep(key: str, code: bytes) -> None:
    with suppress(OSError, RuntimeError):
        (folder := _folder()).mkdir(0o700, parents=True, exist_ok=True)
        write_atomically(folder / f"{key}.kernel", _checksum(key, code) + code)
        if len(entries := list(folder.glob("*.kernel"))) > _MOST_ENTRIES:
            for old in sorted(entries, key=lambda path: path.stat().st_mtime)[: _MOST_ENTRIES // 4]:
                old.unlink(missing_ok=True)
