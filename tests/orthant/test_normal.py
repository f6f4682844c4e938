import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from mnpbridge.orthant import normal


@pytest.mark.parametrize("bound", [-1000, -31, -29, -3, 0, 5, 50])
def test_truncated_quantiles_invert_the_distribution(bound):
    level = np.array([1e-15, 1e-4, 0.3, 0.5, 0.9, 1 - 1e-6])
    z = normal.positive_quantiles(np.full(6, float(bound)), level)
    assert_allclose(special.log_ndtr(bound - z) - special.log_ndtr(bound), np.log(level), atol=1e-9)
