"""A kernel's arguments and results, kept in place between calls from Python or from Numba."""

from typing import NamedTuple

import numba
import numpy as np

from volzoo.native.emit import padded
from volzoo.native.from_numba import call_kernel
from volzoo.native.kernel import ABREAST, Code, Kernel


class Call(NamedTuple):
    """Code that does `width` rows at a time, and its four blocks, each with the rows first."""

    code: Code
    width: int
    length: int
    scalars: np.ndarray
    series: np.ndarray
    scalars_out: np.ndarray
    series_out: np.ndarray


@numba.njit(cache=True)
def run(call: Call) -> None:
    code, width, length, scalars, series, scalars_out, series_out = call
    for i in range(0, len(scalars), width):
        if call_kernel(code, length, scalars[i:], series[i:], scalars_out[i:], series_out[i:]):
            raise MemoryError("there is no room to work on so many periods")


class Buffers:
    """Write into `inputs`, call `run`, and read `outputs`, each of which has the rows first.

    Running the rows `abreast` takes longer to compile, and pays where the calls are many. The
    kernel must then have kept its graph.
    """

    def __init__(
        self,
        kernel: Kernel,
        rows: int,
        length: int,
        inputs_of: "Buffers | None" = None,
        abreast: bool = True,
    ) -> None:
        # Idle rows fill the last group, which is quicker than to run two or three rows alone.
        width = ABREAST if abreast and rows > 1 else 1
        whole = -(-rows // width) * width
        self._blocks: list[np.ndarray] = [
            np.zeros(shape)
            for layout in (kernel.inputs, kernel.outputs)
            for shape in ((whole, layout.scalars), (whole, layout.series, padded(length)))
        ]
        if inputs_of is not None:
            self._blocks[:2] = inputs_of._blocks[:2]
        used = [x[:rows] for x in self._blocks]
        self.inputs = kernel.inputs.unpack(length, *used[:2])
        self.outputs = kernel.outputs.unpack(length, *used[2:])
        code = kernel.abreast.code if width > 1 else kernel.code
        self.call = Call(code, width, length, *self._blocks)

    def run(self) -> None:
        run(self.call)
