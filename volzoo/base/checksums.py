"""Checksums of a file's bytes, and of its arrays and attributes, which outlast a rewrite."""

import json
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

CHECKSUMS = "volzoo_checksums"
_BLOCK, _SEAL = 2**18, b"volzoo crc32"


def _bytes(values: np.ndarray) -> bytes:
    if values.dtype.kind in "mM":
        return values.astype(f"{values.dtype.kind}8[us]").tobytes()
    if values.dtype.kind in "OUT":
        return "".join(f"{x}\0" for x in values.flat).encode(errors="surrogatepass")
    return values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()


def _running(variable: Any, checksum: int = 0) -> int:
    """Read a block at a time, so that an array on disk is never loaded whole."""
    if variable.size <= _BLOCK:
        return zlib.crc32(_bytes(np.asarray(variable.values)), checksum)
    rows = _BLOCK * len(variable) // variable.size
    for start in range(0, len(variable), rows or 1):
        block = slice(start, min(start + rows, len(variable))) if rows else start
        checksum = _running(variable[block], checksum)
    return checksum


def checksums(tree: xr.DataTree) -> dict[str, list[Any]]:
    """Return the shape and the checksum of each part, by its path."""
    found = {}
    for node in tree.subtree:
        group = node.to_dataset(inherit=False)
        for name, x in group.variables.items():
            found[f"{node.path.rstrip('/')}/{name}"] = [list(x.sizes.items()), _running(x)]
        for name in group.attrs.keys() - {CHECKSUMS}:
            text = json.dumps(np.ravel(group.attrs[name]).tolist(), default=str)
            found[f"{node.path}@{name}"] = [[], zlib.crc32(text.encode())]
    return json.loads(json.dumps(found, sort_keys=True))


def damaged_parts(tree: xr.DataTree) -> list[str]:
    """List what differs from its recorded checksum. What was cut to another shape is not judged."""
    if CHECKSUMS not in tree.attrs:
        return []
    recorded, found = json.loads(tree.attrs[CHECKSUMS]), checksums(tree)
    both = sorted(recorded.keys() & found.keys())
    return [k for k in both if recorded[k][0] == found[k][0] and recorded[k][1] != found[k][1]]


def _of_file(file: BinaryIO, size: int) -> bytes:
    checksum = 0
    for start in range(0, size, _BLOCK):
        checksum = zlib.crc32(file.read(min(_BLOCK, size - start)), checksum)
    return _SEAL + checksum.to_bytes(4)


def seal(path: Path) -> None:
    """Append a checksum of the whole file, past the end that netCDF's readers know of."""
    with path.open("r+b") as file:
        file.write(_of_file(file, path.stat().st_size))


def seal_is_broken(path: Path) -> bool:
    """Check before HDF5 reads a file: some damage sends it into an endless loop."""
    with path.open("rb") as file:
        file.seek(size := max(path.stat().st_size - len(_SEAL) - 4, 0))
        if not (recorded := file.read()).startswith(_SEAL):
            return False
        file.seek(0)
        return _of_file(file, size) != recorded
