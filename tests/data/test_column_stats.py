import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from mnpbridge.data import column_stats


def test_spread_in_chunks_is_that_of_all_rows():
    rng = np.random.default_rng(0)
    matrix, weights = rng.normal(1e6, 2, (200_000, 4)), rng.integers(1, 5, 200_000).astype(float)
    matrix[:, 2] = 0.1
    found, cov = (
        column_stats.column_stats(matrix, weights),
        np.cov(matrix.T, aweights=weights, bias=True),
    )
    assert_allclose(found.mean, np.average(matrix, 0, weights), rtol=1e-11)
    assert_allclose(found.sd, np.sqrt(np.diag(cov)) * [1, 1, 0, 1], rtol=1e-9)
    assert_array_equal([found.lowest, found.highest], [matrix.min(0), matrix.max(0)])
    products = column_stats.cross_products(matrix, weights, found.mean)
    assert_allclose(products / weights.sum(), cov, atol=1e-9)
