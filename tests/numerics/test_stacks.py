import numpy as np
import pytest
from numpy.testing import assert_allclose

from mnpbridge.numerics import stacks


@pytest.mark.parametrize("dim", [1, 2, 3, 4, 7])
def test_block_algebra_agrees_with_numpy(dim):
    a, b = np.random.default_rng(dim).normal(size=(2, 40, dim, dim))
    inverse, log_det = stacks.invert(a)
    sign, expected = np.linalg.slogdet(a)
    form = np.einsum("nj,njk,nk->n", a[:, 0], a, b[:, 0])
    assert_allclose(inverse, np.linalg.inv(a), rtol=1e-8)
    assert_allclose(log_det, np.where(sign > 0, expected, np.nan), atol=1e-10)
    assert_allclose(stacks.inner(a[:, 0], stacks.apply(a, b[:, 0])), form, atol=1e-12)
    middle = stacks.symmetrised(b)
    assert_allclose(stacks.sandwich(a, middle), a @ middle @ a.swapaxes(1, 2), atol=1e-12)
