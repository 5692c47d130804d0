"""The Cholesky factors that are taken across days, against NumPy's."""

import numpy as np
import pytest

from volzoo.families.correlation.whitening import whiten, workspace


def _whitened(matrices, scores):
    z, pivots = np.empty((2, *scores.shape))
    path = np.ascontiguousarray(matrices[:, *np.tril_indices(scores.shape[1])])
    whiten(path, scores, workspace(scores.shape[1]), z, pivots)
    return z, pivots


@pytest.mark.parametrize(("days", "assets"), [(1, 2), (7, 3), (8, 4), (9, 16), (19, 17), (3, 70)])
def test_it_agrees_with_numpy_at_sizes_that_fill_no_block(days, assets):
    rng = np.random.default_rng(assets)
    roots, scores = rng.normal(size=(days, assets, 2 * assets)), rng.normal(size=(days, assets))
    matrices = roots @ roots.mT
    sds = np.sqrt(matrices.diagonal(0, 1, 2))
    factors = np.linalg.cholesky(matrices / sds[:, None] / sds[..., None])
    z, pivots = _whitened(matrices, scores)
    np.testing.assert_allclose(z, np.linalg.solve(factors, scores[..., None])[..., 0], atol=1e-10)
    np.testing.assert_allclose(pivots, factors.diagonal(0, 1, 2))


def test_a_matrix_that_is_not_positive_definite_spoils_its_own_day_alone():
    matrices = np.tile(np.eye(3), (10, 1, 1))
    matrices[1, 2, 0] = 2.0
    _, pivots = _whitened(matrices, np.ones((10, 3)))
    assert np.flatnonzero(np.isnan(pivots).any(axis=1)).tolist() == [1]
