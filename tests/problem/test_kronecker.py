import numpy as np
import pytest
from numpy.testing import assert_allclose

from mnpbridge.problem import kronecker


@pytest.mark.parametrize("width", [1, 7, 40])
def test_kronecker_products_agree_with_dense_rows(width):
    rng = np.random.default_rng(width)
    covariates, roots = rng.normal(size=(700, width)), rng.normal(size=(700, 3, 3))
    rows = np.array([np.kron(np.eye(3), row) for row in covariates])
    inner, cov = roots @ roots.swapaxes(1, 2), np.cov(rng.normal(size=(3 * width, 200)))
    gram, projected = rows.swapaxes(1, 2) @ inner @ rows, rows @ cov @ rows.swapaxes(1, 2)
    assert_allclose(kronecker.gram(covariates, inner), gram.sum(axis=0), atol=1e-9)
    assert_allclose(kronecker.project(covariates, cov), projected, atol=1e-11)
