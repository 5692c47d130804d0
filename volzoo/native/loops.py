"""Numba, for loops over arrays that are too large to unroll."""

import numba

compiled_loop = numba.njit(
    cache=True, nogil=True, fastmath={"contract", "reassoc"}, error_model="numpy"
)
