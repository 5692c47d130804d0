"""Filter any number of log-variances by particles."""

import math

import numba
import numpy as np
from scipy import special

from volzoo.families.shared.latent_variances.filter_kernel import (
    OWN,
    Model,
    Record,
    draw_ends,
    observe,
    resample,
)
from volzoo.native.from_numba import padded

_TABLE_BITS = 16
_NORMAL_TABLE = special.ndtri((np.arange(2**_TABLE_BITS) + 0.5) / 2**_TABLE_BITS)
# The lattices' steps, over 2³². Roots of distinct primes keep the shocks of nearby periods unrelated.
_PRIMES = [n for n in range(2, 1600) if all(n % d for d in range(2, math.isqrt(n) + 1))]
_TURNS = (2**32 * (np.sqrt(_PRIMES) % 1)).astype(np.int64)


@numba.njit(cache=True, nogil=True)
def particle_filter(model: Model, count: int, record: Record, rng: np.random.Generator) -> None:
    """Run a bootstrap filter whose shocks form a randomly shifted lattice.

    Each shock is normal, so the likelihood is unbiased; copies of one parent spread out evenly.
    """
    size, length = len(model.mean), len(model.table)
    points, earlier = np.zeros((2, size * model.memory, padded(count)))
    out = np.zeros((OWN + 3 * size, padded(count)))
    for j in range(size):
        out[OWN + 3 * j + 1], out[OWN + 3 * j + 2] = model.mean[j], model.sd[j]
        for lag in range(model.memory):
            points[lag * size + j] = model.mean[j]
    parents, weights = np.arange(count + 1), np.empty(count)
    for t in range(length):
        points, earlier = earlier, points
        for j in range(size):
            means, sds, place = (
                out[OWN + 3 * j + 1],
                out[OWN + 3 * j + 2],
                int(rng.random() * 2**32),
            )
            turn = _TURNS[(t * size + j) % len(_TURNS)]
            for i in range(count):
                shock = _NORMAL_TABLE[((place + i * turn) & (2**32 - 1)) >> (32 - _TABLE_BITS)]
                points[j, i] = means[np.uint64(parents[i])] + sds[np.uint64(parents[i])] * shock
        for row in range(size, len(points)):
            for i in range(count):
                points[row, i] = earlier[row - size, np.uint64(parents[i])]
        late = t - length + len(record.nodes)
        if late >= 0:
            components = record.nodes.shape[1]
            record.weights[late] = 1 / components
            for k in range(components):
                record.nodes[late, k] = points[:size, int((k + rng.random()) * count / components)]
        weights[:] = 1 / count
        observe(model, t, points, weights, out, record)
        resample(weights, rng.random(), parents)
    draw_ends(points, weights, record, rng)
